package middleware

import (
	"bytes"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
)

// Decompress gives a handler that reads the payload itself, such as one of Watermill's cqrs, what
// [millrace.Body] returns. Meanwhile the content encoding is gone, or has only its charset.
//
// It acks nothing, leaves the context alone and goes inside the stack. A retry or a dead
// letter has the body as it arrived.
func Decompress(next message.HandlerFunc) message.HandlerFunc {
	return func(msg *message.Message) ([]*message.Message, error) {
		payload, encoding := msg.Payload, msg.Metadata[millrace.MetadataContentEncoding]
		if _, known := codec.Labels(msg); known == "" {
			return next(msg)
		}
		body, err := codec.Read(msg)
		if err != nil {
			return nil, millrace.Malformed(err)
		}
		if bytes.Equal(body.Data, payload) {
			return next(msg)
		}
		label := func(text string) {
			if delete(msg.Metadata, millrace.MetadataContentEncoding); text != "" && encoding != "" {
				msg.Metadata[millrace.MetadataContentEncoding] = text
			}
		}
		msg.Payload = body.Data
		label(body.Charset)
		failed := true // a panic too
		defer func() {
			if failed { // for Watermill's PoisonQueue, which sends this very message
				msg.Payload = payload
				label(encoding)
			}
		}()
		out, err := next(msg)
		failed = err != nil
		return out, err
	}
}
