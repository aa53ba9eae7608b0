package delivery

import (
	"context"
	"fmt"

	"github.com/ThreeDotsLabs/watermill/message"
)

// Relay is the [Control] of the adoption kit's subscriber. Its stack runs outside
// Watermill's router, and sends each attempt there as a message of its own.
type Relay interface {
	Control

	// Read returns a new message, as the service's own marshaler read the delivery.
	// Original is still the one to copy.
	Read() *message.Message
	// Owns reports whether msg stands for this delivery, and has not merely been
	// given its context.
	Owns(msg *message.Message) bool
	// Routed reports whether a Watermill router gets the attempts.
	Routed() bool
	// Handler is the name that the router has for the handler, or "".
	Handler() string
	// Rejects reports whether a message that has failed for good is left to the subscriber,
	// which rejects it to a dead-letter exchange of the queue's own, and is not parked.
	Rejects() bool
}

// SpanKey is the context key of a [StartSpan], in an attempt that a router gets.
type SpanKey struct{}

// StartSpan returns ctx with the attempt's span. The first call starts it, under the
// one in ctx, which the service's own middleware may have put there.
type StartSpan func(ctx context.Context) context.Context

// KeptError says that the message goes back to the subscriber as it is. No
// middleware further out retries or parks it.
type KeptError struct{ Err error }

func (e KeptError) Error() string { return e.Err.Error() }
func (e KeptError) Unwrap() error { return e.Err }

// Interrupted is a [KeptError] that wraps context.Canceled, which Watermill does not log.
func Interrupted(err error) error {
	return KeptError{fmt.Errorf("interrupted (%w), so it spends no attempt: %w", context.Canceled, err)}
}
