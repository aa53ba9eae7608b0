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

	waits chan struct{} // it has begun to wait for the clock or the test
	done  chan struct{}

	released, rejected bool
	postponed          bool
	wait               time.Duration  // if it is
	alarm              chan time.Time // that has fallen due

	// While it yields.
	over   func() bool
	resume chan struct{}
}

func (f *feed) handOut(from *queue, at int) *parcel {
	p := &parcel{broker: f.group.broker, feed: f, queue: from, item: from.take(at), waits: make(chan struct{}, 1), done: make(chan struct{})}
	f.unsettled = append(f.unsettled, p)
	p.order, p.past = f.keys.orderOf(f, from, p.item), p.item.past
	probe := !f.suspendedUntil.IsZero()
	f.carriers.Go(func() {
		if probe {
			// gobreaker stays open for a nanosecond, and under synctest none passes unasked.
			time.Sleep(2 * time.Nanosecond)
		}
		p.carry()
	})
	return p
}

// await returns once p is settled, or waits.
func (p *parcel) await() {
	select {
	case <-p.done:
	case <-p.waits:
	}
}

// wake reports whether p's wait is over, once.
func (p *parcel) wake() bool {
	switch {
	case p.alarm != nil:
		p.alarm <- p.broker.now
		p.alarm = nil
	case p.over != nil && p.over():
		p.over = nil
		close(p.resume)
	default:
		return false
	}
	return true
}

func (p *parcel) carry() {
	defer close(p.done)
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
	switch acked := chans.IsClosed(p.msg.Acked()); {
	case acked && p.postponed && f.stopping.Err() == nil:
		p.released, p.item.since = true, cmp.Or(p.item.since, b.now)
		t := b.after(p.wait, p.giveBack)
		t.retry, t.retryOf, t.past = &p.item.raw, p.queue.Name, p.item.past
	case acked && p.postponed:
		p.giveBack()
	case f.config.AtMostOnce, acked && !p.rejected:
		p.settle()
	case acked:
		p.settle()
		b.deadLetter(p.queue, p.item.raw, wire.Rejected)
	case f.stopping.Err() != nil:
		p.giveBack()
	default:
		p.released = f.config.Workers > 1 || p.order.Kept // a lone worker keeps the order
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

func (p *parcel) settle() {
	p.feed.unsettled = slices.DeleteFunc(p.feed.unsettled, func(other *parcel) bool { return other == p })
}

func (p *parcel) giveBack() {
	p.settle()
	at := 0
	for p.order.Kept && at < len(p.queue.ready) && p.queue.ready[at].arrival < p.item.arrival {
		at++
	}
	p.queue.ready = slices.Insert(p.queue.ready, at, p.item)
}

func (p *parcel) Topic() string              { return p.feed.config.Source() }
func (p *parcel) Message() *message.Message  { return p.msg }
func (p *parcel) Address() string            { return "" }
func (p *parcel) Worker() int                { return 1 }
func (p *parcel) Context() context.Context   { return p.feed.aborted }
func (p *parcel) Stopping() <-chan struct{}  { return p.feed.stopping.Done() }
func (p *parcel) Release()                   { p.locked(func() { p.released = true }) }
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
	if !p.order.Kept || p.order.Key == "" && p.feed.config.Order.Key != nil {
		return func() {}
	}
	abandoned := &p.feed.keys.abandoned
	p.locked(func() { *abandoned = append(*abandoned, p.order.Key) })
	return func() {
		p.locked(func() {
			i := slices.Index(*abandoned, p.order.Key)
			*abandoned = slices.Delete(*abandoned, i, i+1)
		})
	}
}

func (p *parcel) Reject() bool {
	p.locked(func() { p.rejected = true })
	return !p.feed.config.AtMostOnce
}

func (p *parcel) Suspend(d time.Duration) {
	p.locked(func() { p.feed.suspendedUntil = p.broker.after(d, func() {}).at })
}

// Yield goes on only when it is p's turn, so that one parcel runs at a time.
func (p *parcel) Yield(ctx context.Context, over func() bool) {
	resume := make(chan struct{})
	p.locked(func() { p.over, p.resume = func() bool { return over() || ctx.Err() != nil }, resume })
	p.beginWait()
	select {
	case <-resume:
	case <-ctx.Done():
	case <-p.Stopping():
	}
}

func (p *parcel) Now() (now time.Time) {
	p.locked(func() { now = p.broker.seen() })
	return now
}

func (p *parcel) After(d time.Duration) <-chan time.Time {
	alarm := make(chan time.Time, 1)
	p.locked(func() { p.broker.after(d, func() { p.alarm = alarm }) })
	p.beginWait()
	return alarm
}

func (p *parcel) beginWait() {
	select {
	case p.waits <- struct{}{}:
	default:
	}
}

func (p *parcel) locked(change func()) {
	p.broker.mu.Lock()
	defer p.broker.mu.Unlock()
	change()
}

func (p *parcel) Begin(time.Duration)        {}
func (p *parcel) Scratch() *delivery.Scratch { return nil }

func (p *parcel) Permit() bool                     { return true }
func (p *parcel) Screening() bool                  { return false }
func (p *parcel) Membership() *delivery.Membership { return nil }
