package codec

import (
	"fmt"
	"strings"
)

// format is one way to write a body. Both functions take a pointer to the value.
type format struct {
	name   string
	decode func(contentType string, body []byte, into any) error
	encode func(contentType string, from any) ([]byte, error)
}

var (
	jsonFormat    = format{"JSON", decodeJSON, encodeJSON}
	msgpackFormat = format{"msgpack", decodeMsgpack, encodeMsgpack}
	textFormat    = format{"text", decodeText, encodeText}
	bytesFormat   = format{"bytes", decodeBytes, encodeBytes}
)

func formatOf(contentType string, isString bool) (format, error) {
	media, _, _ := strings.Cut(contentType, ";")
	switch media = strings.ToLower(strings.TrimSpace(media)); media {
	case "":
		if isString {
			return bytesFormat, nil
		}
		return jsonFormat, nil
	case "application/json", "text/json":
		return jsonFormat, nil
	case "application/msgpack", "application/x-msgpack", "application/vnd.msgpack":
		return msgpackFormat, nil
	case "application/octet-stream":
		return bytesFormat, nil
	}
	switch {
	case strings.HasSuffix(media, "+json"):
		return jsonFormat, nil
	case strings.HasPrefix(media, "text/"):
		return textFormat, nil
	}
	return format{}, fmt.Errorf("the content type %.60q is not supported: "+
		"use application/json, */*+json, application/msgpack, text/* or application/octet-stream", contentType)
}

// charsetOf returns the charset parameter, if any. Unlike mime.ParseMediaType it
// allocates nothing, and overlooks a fault in another parameter.
func charsetOf(contentType string) string {
	quoted, start := false, 0
	for i := 0; i <= len(contentType); i++ {
		switch {
		case i == len(contentType), contentType[i] == ';' && !quoted:
			name, value, _ := strings.Cut(contentType[start:i], "=")
			if strings.EqualFold(strings.TrimSpace(name), "charset") {
				return strings.Trim(value, "\"' \t")
			}
			start = i + 1
		case contentType[i] == '"':
			quoted = !quoted
		case contentType[i] == '\\' && quoted && i+1 < len(contentType):
			i++
		}
	}
	return ""
}
