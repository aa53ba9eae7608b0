package codec

import (
	"cmp"
	"encoding"
	"reflect"
	"strings"
)

// ReplyType returns the content type for the result of a request that was decoded into a Request:
// the request's own if that suits the result, else JSON.
func ReplyType[Request, Result any](request Body, result Result) string {
	f, err := formatOf(request.ContentType, false)
	if err != nil {
		return JSONType
	}
	media := mediaOf(request.ContentType)
	if f == protobufFormat || isBareProtobuf(request.ContentType, request.Data, reflect.TypeFor[Request]()) {
		if Protobuf != nil && isGenerated(source(&result)) {
			return cmp.Or(media, ProtobufType) // its parameters name the request's message type
		}
	}
	v := pointee(&result)
	_, isBytes := bytesOf(v)
	_, isText := v.Addr().Interface().(encoding.TextMarshaler)
	switch {
	case media == "", f == protobufFormat, f == bytesFormat && !isBytes,
		f == textFormat && (!isBytes && !isText || !strings.HasPrefix(media, "text/")):
		return JSONType
	case f == protoJSONFormat:
		return media
	default:
		return request.ContentType
	}
}

// IsStructured reports whether contentType names a format for any map or struct.
func IsStructured(contentType string) bool {
	f, err := formatOf(contentType, false)
	return err == nil && f != textFormat && f != bytesFormat && f != protobufFormat
}
