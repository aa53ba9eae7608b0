// Package protobuf lets typed handlers, jobs, events and RPC take protobuf messages.
// Importing it is enough:
//
//	import _ "github.com/millrace-go/millrace/router/protobuf"
//
// A generated type is then read from the binary form and from protobuf's JSON form. To
// send the binary form, give [ContentType] to a job, an event or an RPC client.
package protobuf

import (
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/protoadapt"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/millrace-go/millrace/internal/codec"
)

// ContentType is that of the binary form.
const ContentType = "application/protobuf"

func init() { codec.Protobuf = library{} }

type library struct{}

// messageOf also takes the types of older generators.
func messageOf(m any) proto.Message {
	if current, ok := m.(proto.Message); ok {
		return current
	}
	older, _ := m.(protoadapt.MessageV1)
	return protoadapt.MessageV2Of(older)
}

// Encode sorts maps, since dedup may compare bodies.
func (library) Encode(m any) ([]byte, error) {
	return proto.MarshalOptions{Deterministic: true}.Marshal(messageOf(m))
}

func (library) Decode(body []byte, m any) error { return proto.Unmarshal(body, messageOf(m)) }

func (library) EncodeJSON(m any) ([]byte, error) { return protojson.Marshal(messageOf(m)) }

func (library) DecodeJSON(text []byte, m any, skipUnknown bool) error {
	return protojson.UnmarshalOptions{DiscardUnknown: skipUnknown}.Unmarshal(text, messageOf(m))
}

func (library) Equal(a, b any) bool { return proto.Equal(messageOf(a), messageOf(b)) }

func (library) HasUnknownFields(m any) bool { return len(messageOf(m).ProtoReflect().GetUnknown()) > 0 }

func (library) Name(m any) string { return string(proto.MessageName(messageOf(m))) }

func (library) Knows(name string) bool {
	_, err := protoregistry.GlobalTypes.FindMessageByName(protoreflect.FullName(name))
	return err == nil
}
