package router

import (
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
)

// Typed decompresses each body by its content encoding, and decodes it into a T by its
// content type: JSON (also when there is none), msgpack, text, bytes, protobuf (with package
// router/protobuf) or one given to [millrace.RegisterCodec]. A body that cannot be decoded is
// parked as malformed.
//
// A []byte gets any body as its sender gave it, so it is decompressed only if Millrace
// compressed it; see [millrace.Body].
func Typed[T any](handle func(msg *message.Message, body T) error) message.NoPublishHandlerFunc {
	if handle == nil {
		return nil // for Handle to refuse
	}
	return func(msg *message.Message) error {
		body, _, err := codec.DecodeMessage[T](msg)
		if err != nil {
			return millrace.Malformed(err)
		}
		return handle(msg, body)
	}
}
