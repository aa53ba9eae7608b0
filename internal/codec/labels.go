package codec

import (
	"context"
	"slices"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/wire"
)

// Headers in which producers name a compression, if they cannot or do not set the property. The last is Celery's.
var encodingHeaders = []string{"Content-Encoding", "content-encoding", "content_encoding", "contentEncoding", "compression"}

type deliveredKey struct{}

type delivered struct {
	uuid, contentType, encoding string
	body                        []byte
}

// WithLabels is for a message whose marshaler keeps the content type and encoding out of the metadata,
// as watermill-amqp's do. The encoding holds for this very body, and not for one that takes its place.
func WithLabels(ctx context.Context, msg *message.Message, contentType, encoding string) context.Context {
	return context.WithValue(ctx, deliveredKey{}, delivered{msg.UUID, contentType, encoding, msg.Payload})
}

// Labels returns the content type and the content encoding of msg's payload.
func Labels(msg *message.Message) (contentType, encoding string) {
	contentType, encoding = wire.Content(msg.Metadata)
	body := msg.Payload
	if contentType == "" && encoding == "" {
		if d, ok := msg.Context().Value(deliveredKey{}).(delivered); ok && d.uuid == msg.UUID {
			if contentType = d.contentType; len(body) > 0 && len(d.body) == len(body) && &d.body[0] == &body[0] {
				encoding = d.encoding
			}
		}
	}
	if wire.CompressionOf(body) == "" && !hasZlibHeader(body) || namesCompression(encoding) {
		return contentType, encoding
	}
	for _, header := range encodingHeaders {
		if text := msg.Metadata[header]; namesCompression(text) {
			return contentType, encoding + "," + text
		}
	}
	return contentType, encoding
}

func namesCompression(encoding string) bool {
	return slices.ContainsFunc(wire.EncodingNames(encoding), func(name string) bool { return wire.CompressionNamed(name) != "" })
}
