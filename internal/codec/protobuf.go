package codec

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
)

// Protobuf is nil unless package router/protobuf is linked, whose init sets it.
var Protobuf ProtobufLibrary

// ProtobufLibrary is what this package needs of protobuf. Each m is a pointer to a generated type.
type ProtobufLibrary interface {
	Encode(m any) ([]byte, error)
	Decode(body []byte, m any) error
	EncodeJSON(m any) ([]byte, error)
	DecodeJSON(text []byte, m any, skipUnknown bool) error
	Equal(a, b any) bool
	HasUnknownFields(m any) bool
	// Name returns the full name of m's type, and Knows whether a type of that name is linked.
	Name(m any) string
	Knows(name string) bool
}

var (
	errNoProtobuf   = errors.New(`protobuf is not turned on: import _ "github.com/millrace-go/millrace/router/protobuf"`)
	errNotGenerated = errors.New("protobuf needs a type that protoc-gen-go has generated")
)

func needProtobuf() error {
	if Protobuf == nil {
		return errNoProtobuf
	}
	return nil
}

func decodeProtobuf(contentType string, body []byte, into any) error {
	m := target(into)
	if err := checkProtobuf(contentType, m); err != nil {
		return err
	}
	return Protobuf.Decode(body, m)
}

func encodeProtobuf(contentType string, from any) ([]byte, error) {
	m := source(from)
	if err := checkProtobuf(contentType, m); err != nil {
		return nil, err
	}
	return Protobuf.Encode(m)
}

func encodeProtoJSON(contentType string, from any) ([]byte, error) {
	m := source(from)
	if !isGenerated(m) {
		return encodePlainJSON(contentType, from)
	}
	if err := checkProtobuf("", m); err != nil {
		return nil, err
	}
	text, err := Protobuf.EncodeJSON(m)
	if err != nil {
		return nil, err
	}
	// The library varies its spaces on purpose, and equal values must have equal bodies for dedup.
	var compact bytes.Buffer
	if err := json.Compact(&compact, text); err != nil {
		return nil, err
	}
	return fromUTF8(contentType, compact.Bytes())
}

// checkProtobuf also refuses a content type that names another message type: the wire
// format would let most of them be read as this one, wrongly.
func checkProtobuf(contentType string, m any) error {
	switch {
	case !isGenerated(m):
		return errNotGenerated
	case Protobuf == nil:
		return errNoProtobuf
	case reflect.ValueOf(m).IsNil():
		return errNil
	}
	if form := parameter(contentType, "encoding"); form != "" && !strings.EqualFold(form, "binary") {
		return fmt.Errorf("the content type has encoding=%.40q, which is not supported: send one message in the binary form", form)
	}
	named, own := cmp.Or(parameter(contentType, "proto"), parameter(contentType, "messageType")), Protobuf.Name(m)
	named = strings.TrimPrefix(named[strings.LastIndexByte(named, '/')+1:], ".") // a type URL
	// Some producers give their own language's name for the type.
	short := func(name string) string { return name[strings.LastIndexAny(name, ".$+")+1:] }
	if named != "" && named != own && (!strings.EqualFold(short(named), short(own)) || Protobuf.Knows(named)) {
		return fmt.Errorf("the content type names the message type %.80q, not %s", named, own)
	}
	return nil
}

// isBareProtobuf reports whether body is binary protobuf for a t, though its content type is
// none or bytes. Watermill's cqrs marshalers send it so.
func isBareProtobuf(contentType string, body []byte, t reflect.Type) bool {
	if !traitsOf(t).generated {
		return false
	}
	if f, _ := formatOf(contentType, true); f != bytesFormat {
		return false
	}
	if bytes.HasPrefix(body, []byte("{")) { // it would begin a group, which is obsolete
		return false
	}
	text, err := JSONText(contentType, body)
	if err != nil || !isJSONDocument(text) {
		return true
	}
	// JSON's spaces are field tags too: "\n" begins the first field, if that is a string.
	if Protobuf == nil || !strings.ContainsRune(jsonSpace, rune(body[0])) {
		return false
	}
	m := target(reflect.New(t).Interface())
	return guarded(func() error { return Protobuf.Decode(body, m) }) == nil && !Protobuf.HasUnknownFields(m)
}

// decodeGenerated reads JSON in protobuf's form, or as encoding/json writes a generated type.
func decodeGenerated(text []byte, into any) error {
	m := target(into)
	whole := isGenerated(m)
	if whole && Protobuf != nil && Protobuf.DecodeJSON(text, m, false) == nil {
		return nil
	}
	reflect.ValueOf(m).Elem().SetZero()
	err := json.Unmarshal(text, m)
	var value any
	if json.Unmarshal(text, &value) != nil {
		return err
	}
	lost := skips(plainSkips).lostIn(value, reflect.TypeOf(m))
	switch {
	case err == nil && lost == "":
		return nil
	case whole && Protobuf != nil:
		if lost = skips(protobufSkips).lostIn(value, reflect.TypeOf(m)); lost != "" {
			return fmt.Errorf("field %.40q is misspelt: write it as the .proto file does, or in lower camel case", lost)
		}
		return Protobuf.DecodeJSON(text, m, true)
	case whole && lost != "":
		return fmt.Errorf("field %.40q is in protobuf's JSON form, but %w", lost, errNoProtobuf)
	case whole:
		return fmt.Errorf("if it is in protobuf's JSON form, %w; %w", errNoProtobuf, err)
	case lost != "":
		return fmt.Errorf("field %.40q is in protobuf's JSON form, which is read only if the whole body is one generated type", lost)
	default:
		return err
	}
}

// readsBack reports whether encoding/json loses nothing of m. Its form is then the one to
// send, since a consumer without package router/protobuf can read it.
func readsBack(m any) bool {
	text, err := json.Marshal(m)
	back := reflect.New(reflect.TypeOf(m).Elem()).Interface()
	return err == nil && json.Unmarshal(text, back) == nil && Protobuf.Equal(m, back)
}
