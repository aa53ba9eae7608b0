package codec

import (
	"encoding"
	"errors"
	"reflect"
)

var (
	errNotText  = errors.New("text needs a string, a []byte or a type with UnmarshalText and MarshalText: if the body is JSON, label it application/json")
	errNotBytes = errors.New("bytes need a []byte or a string: if the body is JSON, label it application/json")
)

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
		return u.UnmarshalText(text)
	}
	if !setBytes(v, text) {
		return errNotText
	}
	return nil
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
	text, ok := bytesOf(v)
	if !ok {
		return nil, errNotText
	}
	return fromUTF8(contentType, text)
}

func decodeBytes(_ string, body []byte, into any) error {
	if !setBytes(pointee(into), body) {
		return errNotBytes
	}
	return nil
}

func encodeBytes(_ string, from any) ([]byte, error) {
	body, ok := bytesOf(pointee(from))
	if !ok {
		return nil, errNotBytes
	}
	return body, nil
}

// pointee follows p, and one more pointer if that is what it finds, making
// the value behind a nil one.
func pointee(p any) reflect.Value {
	v := reflect.ValueOf(p).Elem()
	if v.Kind() != reflect.Pointer {
		return v
	}
	if v.IsNil() {
		v.Set(reflect.New(v.Type().Elem()))
	}
	return v.Elem()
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
