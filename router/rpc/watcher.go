package rpc

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

// watcher answers the requests that end with neither a reply nor a dead letter, and keeps a request
// from waiting for a retry that its caller will not see. It is a delivery.Watcher.
type watcher struct {
	server     *server
	retry      topology.Retry
	retryDelay func(attempt int, err error) time.Duration
	jitter     float64
	limited    bool // by a Rate
}

// failureKey leads to a *atomic.Pointer[error], for the command's failure in this attempt.
type failureKey struct{}

// Begin spares the permit of a request that has expired, or a server that has fallen behind
// would spend them all on callers who have left.
func (w *watcher) Begin(msg *message.Message) error {
	msg.SetContext(context.WithValue(msg.Context(), failureKey{}, new(atomic.Pointer[error])))
	if deadline, bounded := deadlineOf(msg); w.limited && bounded && time.Now().After(deadline) {
		return millrace.Discard(errExpired)
	}
	return nil
}

// noteFailure records how the command's last run ended.
func noteFailure(ctx context.Context, err error) {
	if failure, ok := ctx.Value(failureKey{}).(*atomic.Pointer[error]); ok {
		failure.Store(&err)
	}
}

func (w *watcher) End(msg *message.Message, original func() *message.Message, err error, free bool) error {
	if err == nil {
		// A middleware, such as Watermill's IgnoreErrors or PoisonQueue, may have swallowed it.
		if failure, ok := msg.Context().Value(failureKey{}).(*atomic.Pointer[error]); ok {
			if cause := failure.Load(); cause != nil && *cause != nil {
				w.Dropped(original(), millrace.ReasonDiscarded, *cause)
			}
		}
		return nil
	}
	if e := answerIn(err); e != nil { // a middleware's
		w.server.answer(original(), answer{err: e})
		return nil
	}
	deadline, bounded := deadlineOf(original())
	attempt := middleware.Attempt(msg)
	if !bounded || !free && (millrace.IsPermanent(err) && !delivery.IsUnmatched(err) || attempt >= w.retry.Attempts) {
		return err
	}
	delay, jitter := w.delayAfter(attempt, err)
	switch left := time.Until(deadline); {
	case delay >= left && free:
		// Only its text, or it would be retried all the same.
		return millrace.Discard(millrace.Categorize(fmt.Errorf("it would run again only after the caller's deadline: %v", err), millrace.CategoryTransient)) //nolint:errorlint // see above
	case delay >= left && delivery.IsUnmatched(err):
		return &millrace.PermanentError{Reason: millrace.ReasonUnmatched, Err: errors.New(err.Error())}
	case delay >= left:
		return &millrace.PermanentError{Reason: millrace.ReasonExhausted, Err: err}
	case float64(delay)*(1+jitter) >= float64(left):
		return millrace.RetryAfter(err, delay) // without the jitter
	default:
		return err
	}
}

// delayAfter is the wait before the next attempt, and by what part of itself it may be longer.
func (w *watcher) delayAfter(attempt int, err error) (delay time.Duration, jitter float64) {
	if asked, ok := errtype.As[*millrace.RetryError](err); ok {
		return asked.Delay, 0
	}
	delay, jitter = w.retry.Delay(attempt), w.jitter
	if w.retryDelay != nil {
		defer func() { _ = recover() }() // the retry middleware calls it too, and logs a panic
		delay = w.retryDelay(attempt, err)
	}
	return delay, jitter
}

func (w *watcher) Dropped(request *message.Message, reason millrace.Reason, cause error) {
	w.server.answer(request, answer{err: newError(reason, cause)})
}

func deadlineOf(request *message.Message) (deadline time.Time, bounded bool) {
	deadline, err := time.Parse(time.RFC3339, request.Metadata[HeaderDeadline])
	return deadline, err == nil
}
