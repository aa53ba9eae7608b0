package publisher

import (
	"errors"
	"fmt"
	"strings"

	"github.com/millrace-go/millrace"
)

// The outcomes of a message that failed, for [errors.Is]. An [*Error] has the details.
var (
	// ErrUnroutable means that no queue is bound for the message, or that its
	// exchange does not exist.
	ErrUnroutable = errors.New("publisher: unroutable")

	// ErrRefused means that the message was turned down: a queue is full, the
	// account lacks permission, the message is too large, or AMQP cannot carry
	// its names or metadata. If it was bound for several queues, the others may
	// have it, and so may any queue if it was sent before a link was lost.
	ErrRefused = errors.New("publisher: refused")

	// ErrExpired means that time ran out before the message was sent. It never
	// will be.
	ErrExpired = errors.New("publisher: expired before it was sent")

	// ErrUnknown means that the message was sent, but time ran out before its
	// confirm came. It may have arrived, or may yet.
	ErrUnknown = errors.New("publisher: sent but not confirmed")

	// ErrBufferFull means that there was no room, with [Buffer.FailWhenFull].
	// The message was not sent.
	ErrBufferFull = errors.New("publisher: the buffer is full")

	// ErrClosed means that the publisher is closed or closing. It is also the
	// cause of ErrExpired or ErrUnknown for a message that closing cut short.
	ErrClosed = errors.New("publisher: closed")
)

// Error is the failure of one message. It wraps both Outcome and Cause.
type Error struct {
	// Outcome is one of this package's Err variables.
	Outcome error

	// Exchange and Key are where the message was bound. Without an exchange,
	// the key is a queue's name.
	Exchange, Key string

	// MessageID is the message's UUID.
	MessageID string

	// Cause is the reason, such as the broker's *amqp091.Error or a context's
	// error. It may be nil.
	Cause error
}

func (e *Error) Error() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%v: message %.255q to ", e.Outcome, e.MessageID)
	if e.Exchange == "" {
		fmt.Fprintf(&text, "queue %.255q", e.Key)
	} else {
		fmt.Fprintf(&text, "exchange %.255q with key %.255q", e.Exchange, e.Key)
	}
	if e.Cause != nil {
		fmt.Fprintf(&text, ": %v", e.Cause)
	}
	return text.String()
}

// Unwrap returns the outcome and the cause.
func (e *Error) Unwrap() []error { return failures([]error{e.Outcome, e.Cause}) }

// Category labels the dead letter of a handler that returns e.
func (e *Error) Category() millrace.Category {
	switch {
	case errors.Is(e.Outcome, ErrUnroutable):
		return millrace.CategoryConfiguration
	case errors.Is(e.Outcome, ErrRefused):
		return millrace.CategoryExternal
	default:
		return millrace.CategoryTransient
	}
}

// BatchError is the failure of a [Publisher.Publish] of several messages.
// [errors.Is] matches it with the outcome of any of them.
type BatchError struct {
	// Errors has an item for each message, in the order given: nil if it was
	// confirmed, else an [*Error].
	Errors []error
}

func (e *BatchError) Error() string {
	failed := e.Unwrap()
	if len(failed) == 0 {
		return "publisher: no message failed"
	}
	return fmt.Sprintf("%d of %d messages failed, the first with: %v", len(failed), len(e.Errors), failed[0])
}

// Unwrap returns the errors of the messages that failed.
func (e *BatchError) Unwrap() []error { return failures(e.Errors) }

func failures(errs []error) []error {
	var failed []error
	for _, err := range errs {
		if err != nil {
			failed = append(failed, err)
		}
	}
	return failed
}

func because(err, cause error) error {
	if cause == nil {
		return err
	}
	return fmt.Errorf("%w: %w", err, cause)
}
