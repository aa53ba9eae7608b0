package codec

import (
	"encoding"
	"fmt"
	"reflect"
)

// Many producers label JSON as text or bytes. So a type that cannot hold those is read as JSON.

func decodeText(contentType string, body []byte, into any) error {
	text, err := toUTF8(contentType, body)
	if err != nil {
		return err
	}
	v := pointee(into)
	if u, ok := v.Addr().Interface().(encoding.TextUnmarshaler); ok {
		if len(text) == 0 {
			return errEmpty
		}
		if err = u.UnmarshalText(text); err != nil {
			if v.SetZero(); decodeJSON("", text, into) == nil {
				return nil
			}
		}
		return err
	}
	if setBytes(v, text) {
		return nil
	}
	return decodeAsJSON(contentType, body, into)
}

func encodeText(contentType string, from any) ([]byte, error) {
	v := pointee(from)
	if m, ok := v.Addr().Interface().(encoding.TextMarshaler); ok {
		text, err := m.MarshalText()
		if err != nil {
			return nil, err
		}
		return fromUTF8(contentType, text)
	}
	if text, ok := bytesOf(v); ok {
		return fromUTF8(contentType, text)
	}
	return encodeJSON(contentType, from)
}

func decodeBytes(contentType string, body []byte, into any) error {
	if setBytes(pointee(into), body) {
		return nil
	}
	return decodeAsJSON(contentType, body, into)
}

func encodeBytes(contentType string, from any) ([]byte, error) {
	if body, ok := bytesOf(pointee(from)); ok {
		return body, nil
	}
	if isGenerated(source(from)) {
		return encodeProtobuf(contentType, from)
	}
	return encodeJSON(contentType, from)
}

func decodeAsJSON(contentType string, body []byte, into any) error {
	if err := decodeJSON(contentType, body, into); err != nil {
		return fmt.Errorf("as JSON: %w", err)
	}
	return nil
}

func setBytes(v reflect.Value, b []byte) bool {
	switch {
	case v.Kind() == reflect.String:
		v.SetString(string(b))
	case isByteSlice(v):
		v.SetBytes(b)
	default:
		return false
	}
	return true
}

func bytesOf(v reflect.Value) ([]byte, bool) {
	switch {
	case v.Kind() == reflect.String:
		return []byte(v.String()), true
	case isByteSlice(v):
		return v.Bytes(), true
	}
	return nil, false
}

func isByteSlice(v reflect.Value) bool {
	return v.Kind() == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8
}
