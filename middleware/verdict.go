package middleware

import (
	"errors"

	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
)

// errNacked is the failure of a handler that called Nack and returned nil.
var errNacked = errors.New("the handler nacked the message")

func isKept(err error) bool {
	_, ok := errtype.As[delivery.KeptError](err)
	return ok
}

func kept(err error) error { return delivery.KeptError{Err: err} }

func interrupted(err error) error { return delivery.Interrupted(err) }

func isExcused(err error) bool {
	_, ok := errtype.As[delivery.ExcusedError](err)
	return ok || isSnooze(err)
}
