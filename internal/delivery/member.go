package delivery

import (
	"errors"
	"sync/atomic"
	"time"
)

// ErrNoPermit is the cause of an attempt that does not start, because its message has to
// wait for the rate limit.
var ErrNoPermit = errors.New("it waits for the rate limit")

// Membership is what a message's batch tells the middlewares about its attempt.
type Membership struct {
	// Took is the time of the last call of the handler that the message was in.
	Took time.Duration

	// Shared says that the failure is that of a call with others, so it may be their fault.
	// The message has attempts left, and is to be retried.
	Shared bool

	// Counted is the same for all members. It is set once the breaker has counted the batch's failure.
	Counted *atomic.Bool
}
