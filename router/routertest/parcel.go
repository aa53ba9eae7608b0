package routertest

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/router/internal/consume"
	"github.com/millrace-go/millrace/topology"
)

// parcel is one handing-out of a message, and the kit's [delivery.Control].
type parcel struct {
	broker *broker
	feed   *feed
	queue  *queue
	item   *item
	msg    *message.Message
	order  delivery.Order
	past   delivery.History // the item's, as it was handed out

	task      task
	freeKey   func()
	screening bool

	released, rejected bool
	recalled           bool // it has had no attempt, and goes back at once
	ended              bool
	postponed          bool
	wait               time.Duration // if it is

	membership membership
	outcome    *delivery.Membership // of its last batch
}

func (f *feed) handOut(from *queue, it *item) *task {
	p := &parcel{broker: f.group.broker, feed: f, queue: from, item: it, task: newTask(), freeKey: f.keys.hold(f, it), screening: f.throttle.screens(it)}
	if it.hidden = p.screening; !p.screening {
		from.take(it)
		p.broker.deliveries++
	}
	f.unsettled, f.busy = append(f.unsettled, p), f.busy+1
	p.order, p.past = f.keys.orderOf(f, from, it), it.past
	probe := !f.suspendedUntil.IsZero()
	f.carriers.Go(func() {
		if probe {
			// gobreaker stays open for a nanosecond, and under synctest none passes unasked.
			time.Sleep(2 * time.Nanosecond)
		}
		p.carry()
	})
	return &p.task
}

func (p *parcel) carry() {
	defer close(p.task.done)
	b, f := p.broker, p.feed
	ctx, cancel := context.WithCancel(context.WithValue(f.values, delivery.Key{}, p))
	defer cancel()
	p.msg = p.Original()
	p.msg.SetContext(ctx)

	cutShort := false
	if key := p.item.key; key != nil && key.Err != nil {
		p.park(key.Err)
	} else {
		cutShort = p.deliver()
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	if cutShort {
		f.unfinished++
	}
	p.ended = true
	f.gatherer.remove(p)
	acked := chans.IsClosed(p.msg.Acked())
	if p.screening && (acked || !p.recalled) {
		p.queue.take(p.item)
		b.deliveries++
	}
	switch {
	case acked && p.postponed && f.stopping.Err() == nil:
		p.release()
		p.item.since = cmp.Or(p.item.since, b.now)
		t := b.after(p.wait, p.giveBack)
		t.retry, t.retryOf, t.past = &p.item.raw, p.queue.Name, p.item.past
	case acked && p.postponed:
		p.giveBack()
	case f.config.AtMostOnce, acked && !p.rejected:
		p.settle()
	case acked:
		p.settle()
		b.deadLetter(p.queue, p.item.raw, wire.Rejected)
	case f.stopping.Err() != nil, p.recalled:
		p.giveBack()
	default:
		if f.config.Workers > 1 || p.order.Kept { // a lone worker keeps the order
			p.release()
		}
		b.after(f.config.NackDelay, p.giveBack)
	}
}

// deliver returns when the message is settled, or the feed stops.
func (p *parcel) deliver() (cutShort bool) {
	select {
	case p.feed.out <- p.msg:
	case <-p.feed.stopping.Done():
		return false
	}
	select {
	case <-p.msg.Acked():
	case <-p.msg.Nacked():
	case <-p.feed.aborted.Done():
		return true
	}
	return false
}

// park takes the place of deliver.
func (p *parcel) park(cause error) {
	if park, err := consume.NewParker(p.feed.config.Stack); err == nil && park(p.msg, cause) == nil {
		p.msg.Ack()
	}
}

func (p *parcel) release() {
	if !p.released {
		p.released = true
		p.feed.busy--
	}
}

func (p *parcel) settle() {
	p.release()
	p.freeKey()
	p.feed.unsettled = without(p.feed.unsettled, slices.Index(p.feed.unsettled, p))
}

func (p *parcel) giveBack() {
	p.settle()
	p.queue.restore(p.item, p.order.Kept)
}

func (p *parcel) Topic() string              { return p.feed.config.Source() }
func (p *parcel) Message() *message.Message  { return p.msg }
func (p *parcel) Address() string            { return "" }
func (p *parcel) Worker() int                { return 1 }
func (p *parcel) Context() context.Context   { return p.feed.aborted }
func (p *parcel) Stopping() <-chan struct{}  { return p.feed.stopping.Done() }
func (p *parcel) Release()                   { p.locked(p.release) }
func (p *parcel) Hold()                      { p.Release() }
func (p *parcel) Retries() *delivery.Retries { return nil }
func (p *parcel) Restore()                   { p.locked(func() { p.feed.suspendedUntil = time.Time{} }) }

// The kit's broker takes a copy of any size, so nothing asks for these two.
func (p *parcel) RejectParks() bool                  { return false }
func (p *parcel) Warn(millrace.Hazard) (over func()) { return func() {} }

func (p *parcel) Queue() string {
	if p.feed.config.Exclusive {
		return p.Topic()
	}
	return p.queue.Name
}

func (p *parcel) Original() *message.Message {
	msg, c := read(p.item.raw), p.feed.config
	if c.Stack.Queue.Retry.Layout == topology.RetryByReject && !c.DeadLetters {
		delivery.CountRejections(msg.Metadata, wire.Deaths(p.item.raw.Headers), p.Queue(), "")
	}
	p.past.Resume(msg.Metadata, p.Queue())
	return msg
}

func (p *parcel) Order() delivery.Order { return p.order }

func (p *parcel) Postpone(d time.Duration, past delivery.History) {
	p.locked(func() {
		p.postponed, p.wait, p.item.past = true, d, past
		p.broker.failures++
	})
}

func (p *parcel) Abandon() (returned func()) {
	var free func()
	p.locked(func() { free = p.feed.keys.hold(p.feed, p.item) })
	return func() { p.locked(free) }
}

func (p *parcel) Reject() bool {
	p.locked(func() { p.rejected = true })
	return !p.feed.config.AtMostOnce
}

func (p *parcel) Suspend(d time.Duration) {
	p.locked(func() { p.feed.suspendedUntil = p.broker.after(d, func() {}).at })
}

func (p *parcel) Now() (now time.Time) {
	p.locked(func() { now = p.broker.seen() })
	return now
}

func (p *parcel) locked(change func()) {
	p.broker.mu.Lock()
	defer p.broker.mu.Unlock()
	change()
}

func (p *parcel) Begin(time.Duration)        { p.locked(func() { p.outcome = nil }) }
func (p *parcel) Scratch() *delivery.Scratch { return nil }
