package middleware

import (
	"bytes"
	"cmp"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/topology"
)

// inPlace is a flight's part in retries for which the message stays in the process.
// Under a router.Order the subscriber keeps it meanwhile. Otherwise the outermost
// middleware waits, and begins a new flight, so that each attempt has its span.
type inPlace struct {
	holds     atomic.Bool                   // the subscriber's order depends on its not returning early
	uncopied  atomic.Bool                   // it is too large for a retry queue
	retry     atomic.Pointer[postponed]     // for the outermost middleware
	abandoned atomic.Pointer[chan struct{}] // closed when that handler has returned
}

type postponed struct {
	delay time.Duration
	queue string
	past  delivery.History
	cause error
}

// postpone has the message run again after e.Duration, with so many attempts spent.
// The caller then returns nil.
func (b *base) postpone(f *flight, failed int, e millrace.Event) {
	e.Kind, e.Attempt = millrace.EventRetried, f.attempt()
	if failed < e.Attempt && (e.Duration < topology.DelayUnit || !isSnooze(e.Err)) {
		e.Duration = max(e.Duration, backoff.Pause) // nothing bounds such rounds
	}
	if past := f.past().Failing(failed, f.now()); f.order().Kept || f.control != nil && f.inPlace.uncopied.Load() {
		f.control.Postpone(e.Duration, past)
	} else {
		f.inPlace.retry.Store(&postponed{e.Duration, b.workQueue(f), past, e.Err})
	}
	f.diverted.Store(true)
	b.emit(f, e)
}

// block takes the place of parking under Order.Block.
func (b *base) block(f *flight, e millrace.Event) {
	e.Kind, e.Attempt, e.Reason, e.Duration = millrace.EventKeyBlocked, f.attempt(), reasonOf(e.Err), max(e.Duration, backoff.Pause)
	b.emit(f, e)
	e.Reason = ""
	b.postpone(f, e.Attempt, e)
}

// blocks reports whether a message that has failed for good is to hold up its key.
func (f *flight) blocks(cause error) bool {
	return f.order().Block && reasonOf(cause) != millrace.ReasonDiscarded
}

// makesWay reports whether Millrace's subscriber may have the worker, or the message,
// back while it waits. In place it may not, unless a key keeps the order.
func (f *flight) makesWay() bool { return f.control != nil && !f.inPlace.holds.Load() }

// blockedDelay is the last of the delays of r, which has its defaults.
func blockedDelay(r topology.Retry) time.Duration {
	r.Attempts = max(r.Attempts, 2)
	return r.Delay(r.Attempts)
}

// await waits out the delay, and makes the flight's message ready for the next.
func (p *postponed) await(f *flight) error {
	ctx, cancel := f.sendContext()
	defer cancel()
	if f.control != nil && f.inPlace.holds.Load() {
		f.control.Begin(p.delay)
	}
	if !f.awaitAbandoned() || !f.sleep(ctx, p.delay) {
		return interrupted(p.cause)
	}
	fresh := f.original()
	if f.relay != nil {
		fresh = f.relay.Read()
	}
	p.past.Resume(fresh.Metadata, p.queue)
	f.msg.Payload, f.msg.Metadata = bytes.Clone(fresh.Payload), fresh.Metadata
	f.msg.SetContext(f.Context)
	return nil
}

// awaitAbandoned keeps the next attempt or message from passing a handler that has
// outlived its timeout. It reports false if it is cut short.
func (f *flight) awaitAbandoned() bool {
	returned := f.inPlace.abandoned.Load()
	if returned == nil || !f.inPlace.holds.Load() {
		return true
	}
	ctx, cancel := f.sendContext()
	defer cancel()
	delivery.Yield(ctx, func() bool { return chans.IsClosed(*returned) })
	select {
	case <-*returned:
		return true
	case <-ctx.Done():
	case <-f.stopping():
	}
	return false
}

// checkInPlace refuses attempts that the broker would not wait for. It would deliver
// the message again, with all its attempts, for ever.
func (r *retrier) checkInPlace(c Config) error {
	if r.adapted || c.Queue.Ordered { // another Pub/Sub has no such limit, and the consumer checks an order
		return nil
	}
	longest := backoff.Total(r.policy.Attempts, max(cmp.Or(c.Timeout, DefaultTimeout), 0), r.policy.Delays)
	if longest < r.unackedFor {
		return nil
	}
	return fmt.Errorf("middleware: with RetryInPlace a message stays unacked through all its attempts and delays, which may take %v, "+
		"but the broker takes it back after %v: lower Queue.Retry or Timeout, use RetryByCopy, "+
		"or on a quorum queue that Millrace declares raise Queue.ConsumerTimeout", longest, r.unackedFor)
}
