package delivery

import (
	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
)

// Unmatched is the failure of a message for which this replica has no handler.
// During a deploy another may have one, so it uses its attempts before it is parked.
func Unmatched(err error) error {
	return &millrace.PermanentError{Reason: millrace.ReasonUnmatched, Err: unmatchedError{err}}
}

// IsUnmatched reports whether err is or wraps one from [Unmatched].
func IsUnmatched(err error) bool {
	_, is := errtype.As[unmatchedError](err)
	return is
}

type unmatchedError struct{ error }

func (e unmatchedError) Unwrap() error { return e.error }
