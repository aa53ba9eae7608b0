package millrace

import (
	"fmt"
	"time"
)

// RetryError is a failure that says when to try again.
type RetryError struct {
	// Delay replaces the queue's own, and is not lengthened by jitter.
	Delay time.Duration
	// Err is nil for a snooze, which spends no attempt.
	Err error
}

func (e *RetryError) Error() string {
	if e.Err == nil {
		return fmt.Sprintf("snoozed for %v", e.Delay)
	}
	return e.Err.Error()
}

func (e *RetryError) Unwrap() error { return e.Err }

// RetryAfter asks for the next attempt after d, as a server's Retry-After does.
// It spends an attempt like any failure. RetryAfter(nil, d) is nil.
func RetryAfter(err error, d time.Duration) error {
	if err == nil {
		return nil
	}
	return &RetryError{Delay: d, Err: err}
}

// Snooze is what a handler returns to have the message back after d without
// spending an attempt. Nothing limits how often.
func Snooze(d time.Duration) error { return &RetryError{Delay: d} }
