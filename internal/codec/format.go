package codec

import (
	"fmt"
	"strings"
)

// Content types that Millrace gives to bodies.
const (
	JSONType     = "application/json"
	BytesType    = "application/octet-stream"
	ProtobufType = "application/protobuf"
)

// format is one way to write a body. Both functions take a pointer to the value.
type format struct {
	name   string
	decode func(contentType string, body []byte, into any) error
	encode func(contentType string, from any) ([]byte, error)
	isOwn  bool // it was given to Register
}

var (
	jsonFormat      = &format{name: "JSON", decode: decodeJSON, encode: encodeJSON}
	msgpackFormat   = &format{name: "msgpack", decode: decodeMsgpack, encode: encodeMsgpack}
	textFormat      = &format{name: "text", decode: decodeText, encode: encodeText}
	bytesFormat     = &format{name: "bytes", decode: decodeBytes, encode: encodeBytes}
	protobufFormat  = &format{name: "protobuf", decode: decodeProtobuf, encode: encodeProtobuf}
	protoJSONFormat = &format{name: "JSON", decode: decodeJSON, encode: encodeProtoJSON}
)

func formatOf(contentType string, isString bool) (*format, error) {
	media := mediaOf(contentType)
	if f := registered(media); f != nil {
		return f, nil
	}
	switch media {
	case "":
		if isString {
			return bytesFormat, nil
		}
		return jsonFormat, nil
	case JSONType, "text/json", "application/x-json", "json":
		return jsonFormat, nil
	case "application/msgpack", "application/x-msgpack", "application/vnd.msgpack":
		return msgpackFormat, nil
	case ProtobufType, "application/x-protobuf", "application/vnd.google.protobuf", "application/x-google-protobuf", "application/proto", "protobuf":
		return protobufFormat, nil
	case "application/protobuf+json", "application/x-protobuf+json":
		return protoJSONFormat, nil
	case BytesType, "binary/octet-stream", "application/binary", "application/unknown", "*/*":
		return bytesFormat, nil
	case "application/x-www-form-urlencoded", "application/javascript", "application/x-javascript", "application/text", "text", "string":
		return textFormat, nil // HTTP clients and scripts put these on JSON
	}
	if i := strings.LastIndexByte(media, '+'); i >= 0 {
		switch suffix := media[i+1:]; {
		case registered("application/"+suffix) != nil:
			return registered("application/" + suffix), nil
		case suffix == "json":
			return jsonFormat, nil
		case suffix == "protobuf", suffix == "proto":
			return protobufFormat, nil
		}
	}
	if strings.HasPrefix(media, "text/") {
		return textFormat, nil
	}
	return nil, fmt.Errorf("the content type %.60q is not supported: use application/json, */*+json, application/msgpack, "+
		"application/protobuf, text/* or application/octet-stream, or call millrace.RegisterCodec", contentType)
}

// mediaOf returns the content type in lower case, without its parameters.
func mediaOf(contentType string) string {
	media, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.Trim(strings.TrimSpace(media), `"`))
}

// parameter returns the value of a content type's parameter, if any. Unlike mime.ParseMediaType it
// allocates nothing, and overlooks a fault in another parameter.
func parameter(contentType, wanted string) string {
	quoted, start := false, 0
	for i := 0; i <= len(contentType); i++ {
		switch {
		case i == len(contentType), contentType[i] == ';' && !quoted:
			name, value, _ := strings.Cut(contentType[start:i], "=")
			if strings.EqualFold(strings.TrimSpace(name), wanted) {
				return strings.Trim(value, "\"' \t")
			}
			start = i + 1
		case contentType[i] == '"' && start > 0:
			quoted = !quoted
		case contentType[i] == '\\' && quoted && i+1 < len(contentType):
			i++
		}
	}
	return ""
}
