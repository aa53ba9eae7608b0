// Package codec turns bodies into values and back, by content type.
package codec

import (
	"errors"
	"fmt"
	"reflect"
)

var (
	errEmpty = errors.New("the body is empty")
	errNull  = errors.New("the body is null")
)

// Decode reads body as a T.
//
// A []byte gets the raw body, whatever the content type. With no content type a
// string gets it too, and any other T is read as JSON. A null body is an error,
// and so is an empty one unless it is text or bytes for a string or a byte slice.
func Decode[T any](contentType string, body []byte) (T, error) {
	var value T
	if raw, ok := any(&value).(*[]byte); ok {
		*raw = body
		return value, nil
	}
	_, isString := any(&value).(*string)
	f, err := formatOf(contentType, isString)
	if err != nil {
		return value, err
	}
	if err := guarded(func() error { return f.decode(contentType, body, &value) }); err != nil {
		var zero T
		return zero, fmt.Errorf("decode %s into %v: %w", f.name, reflect.TypeFor[T](), brief{err})
	}
	return value, nil
}

// Encode writes value so that [Decode] reads it back. A nil slice or map is
// written as an empty one, and a nil pointer is an error.
func Encode[T any](contentType string, value T) ([]byte, error) {
	if raw, ok := any(&value).(*[]byte); ok {
		return *raw, nil
	}
	_, isString := any(&value).(*string)
	f, err := formatOf(contentType, isString)
	if err != nil {
		return nil, err
	}
	var body []byte
	err = guarded(func() error {
		if err := replaceNil(reflect.ValueOf(&value).Elem()); err != nil {
			return err
		}
		body, err = f.encode(contentType, &value)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("encode %v as %s: %w", reflect.TypeFor[T](), f.name, brief{err})
	}
	return body, nil
}

func replaceNil(v reflect.Value) error {
	switch kind := v.Kind(); {
	case kind == reflect.Slice && v.IsNil():
		v.Set(reflect.MakeSlice(v.Type(), 0, 0))
	case kind == reflect.Map && v.IsNil():
		v.Set(reflect.MakeMap(v.Type()))
	case (kind == reflect.Pointer || kind == reflect.Interface) && v.IsNil():
		return errors.New("the value is nil")
	}
	return nil
}

// guarded turns a panic into an error. The msgpack library panics on some
// well-formed bodies, such as a map whose key is an array.
func guarded(work func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v", p)
		}
	}()
	return work()
}
