package middleware

import (
	"context"
	"errors"
	"fmt"

	"github.com/millrace-go/millrace/internal/errtype"
)

// errNacked is the failure of a handler that called Nack and returned nil.
var errNacked = errors.New("the handler nacked the message")

// keptError says that the message goes back to the subscriber as it is. No
// middleware further out retries or parks it.
type keptError struct{ error }

func (e keptError) Unwrap() error { return e.error }

func isKept(err error) bool {
	_, ok := errtype.As[keptError](err)
	return ok
}

// interrupted wraps context.Canceled, which Watermill does not log.
func interrupted(err error) error {
	return keptError{fmt.Errorf("interrupted (%w), so it spends no attempt: %w", context.Canceled, err)}
}

// excusedError is a failure that is not the message's fault. It is retried
// without spending an attempt, and never parked.
type excusedError struct{ error }

func (e excusedError) Unwrap() error { return e.error }

func isExcused(err error) bool {
	_, ok := errtype.As[excusedError](err)
	return ok || isSnooze(err)
}
