package middleware

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

const (
	sendTimeout = 30 * time.Second // for one try
	slowSend    = time.Second      // after this a copy makes way for other messages
	maxHoldWait = 2 * time.Second  // between offers to a queue that refuses
	minDetour   = time.Second      // a shorter round trip needs a pause as well
)

// destination is a retry or dead-letter queue.
type destination struct {
	*base
	layout        topology.Queue
	publisher     Publisher
	name          string
	exchange, key string
	delay         time.Duration // in the ladder, on the way there
	pending       string        // how a copy on a detour names this destination
	turn          chan struct{} // held by the one message that offers itself again
	sizeLimit     *atomic.Pointer[tooLargeError]
}

func newDestination(c Config, name, exchange, key, pending string) *destination {
	if _, plain := c.Publisher.(adapter); plain {
		exchange, key = "", name
	}
	layout := c.Queue.WithDefaults()
	layout.Bindings = nil // a repair is not to create their exchanges, or to wait for them
	return &destination{
		base: c.base(), layout: layout, publisher: c.Publisher,
		name: name, exchange: exchange, key: key, pending: pending, turn: make(chan struct{}, 1), sizeLimit: new(atomic.Pointer[tooLargeError]),
	}
}

// copyFor returns the message as it arrived, with its history brought up to date.
func (d *destination) copyFor(f *flight, failed int) *message.Message {
	msg := f.original()
	// If it was given another UUID ahead of the stack, the marshaler would drop its history.
	if origin, received := wire.ParseOrigin(msg.Metadata[wire.MetadataOrigin]); received && origin.ID != msg.UUID {
		origin.ID, origin.IDInHeader = msg.UUID, true
		msg.Metadata[wire.MetadataOrigin] = origin.String()
	}
	delivery.Adopt(msg.Metadata, d.workQueue(f))
	f.stampFailure(msg.Metadata, failed)
	// It ran to its end, so it is no longer suspected of killing the process.
	delete(msg.Metadata, millrace.HeaderDeliveryAttempt)
	delete(msg.Metadata, wire.HeaderDeaths)
	delete(msg.Metadata, wire.HeaderSuspect)
	return msg
}

// divert sends msg in place of the flight's own message, which may be acked if
// the error is nil. Then arrived says whether msg is here, or on a detour. It leaves a
// [*tooLargeError] to the caller.
func (d *destination) divert(f *flight, msg *message.Message) (arrived bool, err error) {
	delete(msg.Metadata, wire.HeaderPending)
	ctx, cancel := f.sendContext()
	defer cancel()
	if f.makesWay() {
		f.control.Release()
		defer time.AfterFunc(slowSend, f.control.Hold).Stop()
	}

	refusal := d.offerIfSmall(ctx, msg)
	if isTooLarge(refusal) {
		return false, refusal
	}
	arrived = refusal == nil
	if refusal != nil && ctx.Err() == nil {
		refusal = fmt.Errorf("queue %q did not take the message: %w", d.name, refusal)
		d.emit(f, millrace.Event{Kind: millrace.EventHeld, Category: millrace.CategoryOf(refusal), Err: refusal})
		if f.control != nil || d.layout.Retry.Layout == topology.RetryInPlace || f.inPlace.holds.Load() { // a detour would let others pass
			arrived = d.hold(ctx, f, msg)
		} else if d.detour(ctx, msg) {
			f.diverted.Store(true)
			return false, nil
		}
	}
	switch {
	case arrived:
		f.diverted.Store(true)
		return true, nil
	case ctx.Err() != nil || chans.IsClosed(f.stopping()):
		return false, interrupted(refusal)
	default:
		return false, kept(refusal)
	}
}

// offer tries once, and once more after declaring a queue that has gone missing.
func (d *destination) offer(ctx context.Context, msg *message.Message) error {
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	err := d.publish(ctx, msg)
	repair, can := d.publisher.(declarer)
	if !can || !errors.Is(err, publisher.ErrUnroutable) {
		return err
	}
	if failure := repair.Declare(ctx, d.layout); failure != nil {
		err = errors.Join(err, failure)
	}
	// What was declared before a failure may be enough.
	if d.publish(ctx, msg) == nil {
		return nil
	}
	return err
}

func (d *destination) publish(ctx context.Context, msg *message.Message) error {
	ctx = delivery.AsCopy(ctx)
	if ladder, ok := d.publisher.(delayer); ok && d.delay > 0 {
		return ladder.PublishAfter(ctx, d.delay, d.exchange, d.key, msg)
	}
	return d.publisher.PublishTo(ctx, d.exchange, d.key, msg)
}

// hold keeps the delivery unacked until the queue takes its copy. The messages
// line up, so that a queue which refuses gets one offer at a time.
func (d *destination) hold(ctx context.Context, f *flight, msg *message.Message) bool {
	if f.makesWay() {
		f.control.Hold()
	}
	select {
	case d.turn <- struct{}{}:
		defer func() { <-d.turn }()
	case <-ctx.Done():
		return false
	case <-f.stopping():
		return false
	}
	for failures := 1; d.offer(ctx, msg) != nil; failures++ {
		select {
		case <-time.After(backoff.Exponential(failures, backoff.Pause, maxHoldWait)):
		case <-ctx.Done():
			return false
		case <-f.stopping():
			return false
		}
	}
	return true
}

// detour sends msg round by another way to the work queue, marked so that it is
// offered here again without running the handler. It is for subscribers that
// take one message at a time, where holding one would stop them all.
func (d *destination) detour(ctx context.Context, msg *message.Message) bool {
	if _, plain := d.publisher.(adapter); plain {
		return false // nothing says that a retry queue leads back
	}
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	msg.Metadata[wire.HeaderPending] = d.pending
	tried := map[string]bool{d.name: d.delay == 0}
	for _, delay := range append(delaysOf(d.layout.Retry), 0) {
		via := d.layout.RetryQueue(delay)
		if tried[via] || fromOtherSource(ctx, msg) && delay > 0 {
			continue
		}
		tried[via] = true
		if delay < minDetour && !backoff.Sleep(ctx, backoff.Pause) {
			return false
		}
		if d.publisher.PublishTo(ctx, "", via, msg) == nil {
			return true
		}
	}
	return false
}

// delaysOf returns the delays that r uses, in order. r has its defaults.
func delaysOf(r topology.Retry) []time.Duration {
	used := min(r.Attempts-1, len(r.Delays))
	return r.Delays[:used:used]
}
