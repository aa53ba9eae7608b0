// Package codec turns bodies into values and back, by content type and content encoding.
package codec

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/wire"
)

var (
	errEmpty = errors.New("the body is empty")
	errNull  = errors.New("the body is null")
	errNil   = errors.New("the value is nil")
)

// DecodeMessage is [Read] and [Decode], and returns what each gave. A []byte gets the
// payload as it is, also if that is compressed.
func DecodeMessage[T any](msg *message.Message) (value T, b Body, err error) {
	if _, raw := any(&value).(*[]byte); raw && msg.Metadata[wire.HeaderCompressed] == "" {
		b.ContentType, _ = Labels(msg)
		b.Data = msg.Payload
	} else if b, err = Read(msg); err != nil {
		return value, b, err
	}
	label := b.label()
	if media := mediaOf(label); label != b.ContentType && reflect.TypeFor[T]().Kind() == reflect.String && (media == "" || media == BytesType) {
		label = "text/plain; charset=" + b.Charset
	}
	value, err = Decode[T](label, b.Data)
	return value, b, err
}

// Decode reads body as a T.
//
// A []byte gets the raw body, whatever the content type. With no content type a
// string gets it too, and any other T is read as JSON or protobuf. A null body is an error,
// and so is an empty one unless it is protobuf, or text or bytes for a string or a byte slice.
func Decode[T any](contentType string, body []byte) (T, error) {
	var value, zero T
	if raw, ok := any(&value).(*[]byte); ok {
		*raw = body
		return value, nil
	}
	_, isString := any(&value).(*string)
	f, err := formatOf(contentType, isString)
	if err != nil {
		return zero, cmp.Or(Unlabelled(body), err)
	}
	if isString && contentType == "" && wire.CompressionOf(body) != "" {
		return zero, Unlabelled(body)
	}
	if isBareProtobuf(contentType, body, reflect.TypeFor[T]()) {
		f = protobufFormat
	}
	if err := guarded(func() error { return f.decode(contentType, body, &value) }); err != nil {
		return zero, fmt.Errorf("decode %s into %v: %w", f.name, reflect.TypeFor[T](), cmp.Or[error](Unlabelled(body), brief{err}))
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

// Check reports why nothing can be encoded as contentType, if so.
func Check(contentType string) error {
	switch f, err := formatOf(contentType, true); {
	case err != nil, f.isOwn:
		return err
	case f == protobufFormat, f == protoJSONFormat:
		return needProtobuf()
	}
	_, err := Encode(contentType, "") // for the charset
	return err
}

func replaceNil(v reflect.Value) error {
	switch kind := v.Kind(); {
	case kind == reflect.Slice && v.IsNil():
		v.Set(reflect.MakeSlice(v.Type(), 0, 0))
	case kind == reflect.Map && v.IsNil():
		v.Set(reflect.MakeMap(v.Type()))
	case (kind == reflect.Pointer || kind == reflect.Interface) && v.IsNil():
		return errNil
	}
	return nil
}

// guarded turns a panic into an error. The msgpack library panics on some
// well-formed bodies, such as a map whose key is an array, and a user's codec may too.
func guarded(work func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v", p)
		}
	}()
	return work()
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

// target returns one pointer to what into leads to, for a decoder to fill.
func target(into any) any { return pointee(into).Addr().Interface() }

// source returns one pointer to what from leads to, through an interface too.
func source(from any) any {
	v := reflect.ValueOf(from).Elem()
	if v.Kind() != reflect.Interface || v.IsNil() {
		return target(from)
	}
	if v = v.Elem(); v.Kind() == reflect.Pointer {
		return v.Interface()
	}
	own := reflect.New(v.Type())
	own.Elem().Set(v)
	return own.Interface()
}
