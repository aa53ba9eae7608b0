package codec

import (
	"fmt"
	"mime"
	"strings"
	"sync"
)

// own has the users' codecs: a *format by media type.
var own sync.Map

// Register is millrace.RegisterCodec.
func Register(contentType string, marshal func(any) ([]byte, error), unmarshal func([]byte, any) error) error {
	media, parameters, err := mime.ParseMediaType(contentType)
	if err != nil || len(parameters) > 0 || !strings.Contains(media, "/") || strings.Contains(media, "*") {
		return fmt.Errorf(`the content type is %.60q: use one such as "application/xml", without parameters or wildcards`, contentType)
	}
	if marshal == nil || unmarshal == nil {
		return fmt.Errorf("the codec of %s lacks a function: set Marshal and Unmarshal", media)
	}
	own.Store(media, &format{
		name: media, isOwn: true,
		decode: func(_ string, body []byte, into any) error { return unmarshal(body, target(into)) },
		encode: func(_ string, from any) ([]byte, error) { return marshal(source(from)) },
	})
	return nil
}

func registered(media string) *format {
	found, _ := own.Load(media)
	f, _ := found.(*format)
	return f
}
