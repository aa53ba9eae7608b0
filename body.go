package millrace

import (
	"fmt"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/codec"
)

// Body returns the payload of msg, decompressed if its content encoding is gzip, deflate or
// zstd. It does not change msg, and does not copy a payload that is not compressed.
//
// The result is at most the poison guard's MaxBytes long, or 16 MiB without a guard. The error
// is [Malformed], so a handler can return it as it is.
func Body(msg *message.Message) ([]byte, error) {
	body, err := codec.Read(msg)
	return body.Data, Malformed(err)
}

// Codec is a format of the user's own; see [RegisterCodec]. Both functions are given a
// pointer to the value, never a pointer to a pointer, and are called from many goroutines.
// A panic in one is an error.
type Codec struct {
	Marshal   func(value any) ([]byte, error)
	Unmarshal func(body []byte, value any) error
}

// RegisterCodec makes typed handlers, jobs, events and RPC use c for a content type, in the whole
// process. Call it at start-up. It replaces an earlier codec, or Millrace's own, for that type.
// The codec of "application/xml" also serves every type that ends in "+xml".
func RegisterCodec(contentType string, c Codec) error {
	if err := codec.Register(contentType, c.Marshal, c.Unmarshal); err != nil {
		return fmt.Errorf("millrace: RegisterCodec: %w", err)
	}
	return nil
}
