package codec

import (
	"context"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/wire"
)

type deliveredKey struct{}

type delivered struct {
	encoding string
	body     []byte
}

// WithEncoding is for a message whose marshaler keeps the content encoding out of the metadata, as
// watermill-amqp's do. It holds for this very body, and not for one that takes its place.
func WithEncoding(ctx context.Context, encoding string, body []byte) context.Context {
	return context.WithValue(ctx, deliveredKey{}, delivered{encoding, body})
}

// EncodingOf returns the content encoding of msg's payload.
func EncodingOf(msg *message.Message) string {
	if _, encoding := wire.Content(msg.Metadata); encoding != "" || len(msg.Payload) == 0 {
		return encoding
	}
	if d, ok := msg.Context().Value(deliveredKey{}).(delivered); ok && len(d.body) == len(msg.Payload) && &d.body[0] == &msg.Payload[0] {
		return d.encoding
	}
	return ""
}
