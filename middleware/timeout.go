package middleware

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
)

// NoTimeout is the Timeout that lets an attempt take as long as it needs.
const NoTimeout time.Duration = -1

// DefaultTimeout is that of an attempt.
const DefaultTimeout = 30 * time.Second

// windDown is how long a handler has to notice that its context has ended,
// before it counts as abandoned.
const windDown = 100 * time.Millisecond

var (
	errAttemptOver = fmt.Errorf("%w (%w)", millrace.ErrTimeout, context.DeadlineExceeded)
	errGoexit      = errors.New("the handler called runtime.Goexit")
)

// Timeout gives each attempt a context with a deadline of its own, and fails it
// with [millrace.ErrTimeout] when that passes. It reads Config.Timeout, Limits
// and MaxAbandoned.
//
// The handler runs in another goroutine, on a copy of the message. One that
// ignores its context is abandoned, and whatever it does later is discarded.
// Ack on the copy has no effect, and Nack makes the attempt fail.
//
// It acks nothing. It goes inside [Retry] and [DeadLetter], or they never learn
// of a timeout.
func Timeout(c Config) (message.HandlerMiddleware, error) {
	if c.Timeout != NoTimeout {
		if err := checkDuration("Timeout", c.Timeout); err != nil {
			return nil, fmt.Errorf("%w, or middleware.NoTimeout", err)
		}
	}
	if err := checkCount("MaxAbandoned", c.MaxAbandoned); err != nil {
		return nil, err
	}
	t := &timer{base: c.base(), limit: cmp.Or(c.Timeout, DefaultTimeout), maxAbandoned: int64(cmp.Or(c.MaxAbandoned, 256))}
	return t.middleware(t.handle), nil
}

type timer struct {
	*base
	limit        time.Duration
	maxAbandoned int64
	abandoned    atomic.Int64
}

// run is one call of the handler. Its results may be read once it is over.
type run struct {
	ctx     attemptContext
	msg     *message.Message // the handler's copy
	handler message.HandlerFunc

	out  []*message.Message
	err  error
	late bool

	mu       sync.Mutex
	over     bool
	returned func() // set if it is abandoned
}

func (t *timer) handle(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
	parent := msg.Context()
	if n := t.abandoned.Load(); n >= t.maxAbandoned {
		f.rest(parent)
		return nil, delivery.ExcusedError{Err: fmt.Errorf("not started: %d handlers are still running after their timeout: make the handler honour its context", n)}
	}
	limit := t.timeoutOf(msg, t.limit)
	// A Timeout inside another one is no new attempt.
	if f.control != nil && (msg == f.msg || parent.Value(attemptKey{}) != f) {
		if !f.control.Permit() {
			return nil, interrupted(delivery.ErrNoPermit)
		}
		f.control.Begin(limit)
	}

	scratch, began := f.scratchFor(msg), time.Now()
	r := &run{ctx: attemptContext{parent: parent, flight: f}, msg: handlersCopy(msg, scratch != nil), handler: next, err: errGoexit}
	if limit != NoTimeout {
		r.ctx.deadline = began.Add(limit)
	}
	defer r.ctx.end()
	r.msg.SetContext(&r.ctx)

	done, returned := r.start(scratch, limit)
	returned = returned || r.await(done, began, limit)
	if f.took.Store(int64(time.Since(began))); f.membership() != nil {
		f.took.Store(int64(f.membership().Took))
	}
	abandoned := !returned && t.abandon(f, r)
	if scratch != nil && !returned {
		scratch.Detach()
	}
	if scratch != nil && (abandoned || r.late) {
		msg.Metadata = f.original().Metadata // the handler has the first
	}

	switch {
	case abandoned:
		err := cmp.Or(context.Cause(&r.ctx), errAttemptOver)
		t.emit(f, millrace.Event{Kind: millrace.EventAbandoned, Attempt: f.attempt(), Duration: time.Since(began), Err: err})
		return nil, err
	case r.late && r.err != nil && !errors.Is(r.err, context.DeadlineExceeded):
		// Only its text: a verdict reached after the deadline is not to be trusted.
		return nil, fmt.Errorf("%w after %v: %v", errAttemptOver, limit, r.err) //nolint:errorlint // see above
	case r.late:
		return nil, fmt.Errorf("%w after %v", errAttemptOver, limit)
	}
	msg.Metadata = r.msg.Metadata
	// A message may be held for long, so it keeps the handler's copy of the body
	// only if that was changed, and something further out could want it.
	if scratch == nil && !bytes.Equal(msg.Payload, r.msg.Payload) {
		msg.Payload = r.msg.Payload
	}
	return r.result()
}

// handlersCopy has a body and an ack of its own. The metadata is copied too,
// unless it may be moved, which leaves msg with none.
func handlersCopy(msg *message.Message, move bool) *message.Message {
	own := message.NewMessage(msg.UUID, bytes.Clone(msg.Payload))
	switch {
	case msg.Metadata == nil:
	case move:
		own.Metadata, msg.Metadata = msg.Metadata, own.Metadata
	default:
		own.Metadata = maps.Clone(msg.Metadata)
	}
	return own
}

// start runs the handler. With a scratch it also waits until the handler has
// returned or its context is due to end, so that the context can stay unmade.
func (r *run) start(scratch *delivery.Scratch, limit time.Duration) (done <-chan struct{}, returned bool) {
	if scratch == nil {
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			r.Run()
		}()
		return ended, false
	}
	var due <-chan time.Time
	if limit != NoTimeout {
		alarm := scratch.Timer(limit)
		defer alarm.Stop()
		due = alarm.C
	}
	done = scratch.Go(r)
	select {
	case <-done:
		return done, true
	case <-due:
	case <-r.ctx.parent.Done():
	}
	return done, false
}

// Run calls the handler.
func (r *run) Run() {
	defer func() {
		if value := recover(); value != nil {
			r.err = newPanicError(value)
		}
		r.late = timedOut(&r.ctx)
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.over = true; r.returned != nil {
			r.returned()
		}
	}()
	r.out, r.err = r.handler(r.msg)
	r.err = usable(r.err)
}

// await reports whether the handler returned.
func (r *run) await(done <-chan struct{}, began time.Time, limit time.Duration) bool {
	select {
	case <-done:
		return true
	case <-r.ctx.Done():
	}
	var giveUp <-chan time.Time
	switch {
	case r.ctx.flight.control != nil || errors.Is(r.ctx.Err(), context.DeadlineExceeded):
		giveUp = time.After(windDown)
	case limit != NoTimeout:
		// Other subscribers cancel as soon as they begin to close, and the router
		// then expects to wait for its handlers.
		giveUp = time.After(limit - time.Since(began) + windDown)
	}
	select {
	case <-done:
		return true
	case <-giveUp:
		return false
	}
}

// abandon reports false if the handler has returned after all.
func (t *timer) abandon(f *flight, r *run) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.over {
		return false
	}
	t.abandoned.Add(1)
	tell := func() {}
	if f.control != nil {
		tell = f.control.Abandon()
	}
	returned := make(chan struct{})
	f.inPlace.abandoned.Store(&returned)
	r.returned = func() {
		close(returned)
		t.abandoned.Add(-1)
		tell()
	}
	return true
}

// result is that of a handler which returned in time.
func (r *run) result() ([]*message.Message, error) {
	if r.err == nil && chans.IsClosed(r.msg.Nacked()) {
		return nil, errNacked
	}
	for _, out := range r.out {
		if out != nil && out.Context().Done() != nil {
			out.SetContext(context.WithoutCancel(out.Context())) // they are yet to be published
		}
	}
	return r.out, r.err
}
