package codec

import (
	"bytes"
	"encoding/json"
	"reflect"
)

const jsonSpace = " \t\r\n"

// JSONText returns body as valid UTF-8 without a byte-order mark. It goes by the
// mark, else by the content type's charset. A body that is UTF-8 already is not
// copied. The JSON syntax is not checked.
func JSONText(contentType string, body []byte) ([]byte, error) {
	text, err := toUTF8(contentType, body)
	if err != nil {
		return nil, err
	}
	return text, nil
}

func decodeJSON(contentType string, body []byte, into any) error {
	text, err := JSONText(contentType, body)
	if err != nil {
		return err
	}
	switch string(bytes.Trim(text, jsonSpace)) {
	case "":
		return errEmpty
	case "null":
		return errNull
	}
	if traitsOf(reflect.TypeOf(into).Elem()).holdsGenerated {
		return decodeGenerated(text, into)
	}
	return json.Unmarshal(text, into)
}

func encodeJSON(contentType string, from any) ([]byte, error) {
	if Protobuf != nil && isGenerated(source(from)) && !readsBack(source(from)) {
		return encodeProtoJSON(contentType, from)
	}
	return encodePlainJSON(contentType, from)
}

func encodePlainJSON(contentType string, from any) ([]byte, error) {
	text, err := json.Marshal(from)
	if err != nil {
		return nil, err
	}
	return fromUTF8(contentType, text)
}
