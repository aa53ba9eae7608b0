package router

import (
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
)

// Typed decodes each body into a T by its content type: JSON (also when there
// is none), msgpack, text or bytes. A []byte gets any body as it is. A body that
// cannot be decoded is parked as malformed.
func Typed[T any](handle func(msg *message.Message, body T) error) message.NoPublishHandlerFunc {
	if handle == nil {
		return nil // for Handle to refuse
	}
	return func(msg *message.Message) error {
		body, err := codec.Decode[T](msg.Metadata[millrace.MetadataContentType], msg.Payload)
		if err != nil {
			return millrace.Malformed(err)
		}
		return handle(msg, body)
	}
}
