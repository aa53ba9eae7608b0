package consume

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/router/internal/machine"
)

// scope is what all runs of a feed share.
type scope struct {
	topic             string
	stepper           *stepper
	stopping, aborted context.Context
	onAttempt         func(timeout time.Duration)
	waits             waits
}

// run is one handing-out of a delivery, and the middlewares' control over it.
type run struct {
	// Fixed before a handler sees it.
	scope     *scope
	channel   *channel
	delivery  *machine.Delivery
	worker    int
	screening bool
	park      error             // the cause, if it is to be parked instead of handled
	place     *place            // nil without an order
	resumed   *delivery.History // without an order, if it has been postponed
	msg       *message.Message
	scratch   *delivery.Scratch
	ctx       runContext
	own       message.Message // is msg where nobody waits for its ack, which saves three allocations

	over bool // under the stepper's lock: whatever an abandoned handler says now is ignored

	started, released, held, rejected, declined, recalled atomic.Bool
	deadline                                              atomic.Int64          // of its attempt, in Unix nanoseconds, or 0
	retry                                                 atomic.Pointer[retry] // nil unless it is postponed
	membership                                            atomic.Pointer[delivery.Membership]
}

// place is a run's part in an order.
type place struct {
	delivery.Order
	past delivery.History
}

type retry struct {
	wait time.Duration
	past delivery.History
}

var _ delivery.Control = (*run)(nil)

// runContext is a context with a run in it, which needs no allocation of its own.
type runContext struct {
	context.Context
	run *run
}

func (c *runContext) Value(key any) any {
	if key == (delivery.Key{}) {
		return c.run
	}
	return c.Context.Value(key)
}

// prepare makes the run's message.
func (r *run) prepare(ctx context.Context) {
	if r.ctx = (runContext{ctx, r}); r.scratch != nil {
		r.msg = r.fill(&r.own)
	} else {
		r.msg = r.Original()
	}
	r.msg.SetContext(&r.ctx)
}

// handlerContext is given the same ctx for all runs. With an order it also ends with
// the channel, since another consumer then has the key.
func (r *run) handlerContext(ctx context.Context) context.Context {
	if r.place == nil {
		return ctx
	}
	c := r.channel
	c.makeHandlers.Do(func() {
		var cancel context.CancelFunc
		c.handlers, cancel = context.WithCancel(ctx)
		if context.AfterFunc(c.ctx, cancel); c.ctx.Err() != nil {
			cancel()
		}
	})
	return c.handlers
}

// fill makes an empty message that for the delivery, with the attempts that it has had here.
func (r *run) fill(msg *message.Message) *message.Message {
	if r.channel.queue.fill(msg, r.delivery); r.place != nil {
		r.place.past.Resume(msg.Metadata, r.Queue())
	} else if r.resumed != nil {
		r.resumed.Resume(msg.Metadata, r.Queue())
	}
	return msg
}

// acked is the outcome for a message that was acked.
func (r *run) acked() machine.Outcome {
	switch {
	case r.retry.Load() != nil:
		return machine.Postponed
	case r.rejected.Load() && !r.delivery.AckedAhead:
		return machine.Rejected
	default:
		return machine.Acked
	}
}

// nacked is the outcome for a message that was nacked.
func (r *run) nacked() machine.Outcome {
	switch {
	case r.recalled.Load():
		return machine.Returned
	case r.declined.Load() && r.place == nil:
		return machine.Declined
	default:
		return machine.Nacked
	}
}

// cutShort is the outcome if the run is not waited for.
func (r *run) cutShort() machine.Outcome {
	switch {
	case !r.started.Load():
		return machine.Returned
	case r.scratch == nil && chans.IsClosed(r.msg.Acked()):
		return r.acked()
	default:
		return machine.Interrupted
	}
}

// finish needs the stepper's lock.
func (r *run) finish(m *machine.Machine, outcome machine.Outcome) {
	if r.over {
		return
	}
	if r.over = true; outcome == machine.Postponed {
		next := r.retry.Load()
		m.Postpone(r.delivery, next.wait, next.past)
	}
	r.scope.waits.recall(r.delivery)
	m.Finished(r.delivery, outcome)
}

func (r *run) tell(event func(*machine.Machine, *machine.Delivery)) {
	r.scope.stepper.tell(func(m *machine.Machine) {
		if !r.over {
			event(m, r.delivery)
		}
	})
}

func (r *run) Topic() string                          { return r.scope.topic }
func (r *run) Queue() string                          { return r.channel.queue.name }
func (r *run) Message() *message.Message              { return r.msg }
func (r *run) Original() *message.Message             { return r.fill(message.NewMessage("", nil)) }
func (r *run) Worker() int                            { return r.worker }
func (r *run) Address() string                        { return r.channel.conn.Address }
func (r *run) Stopping() <-chan struct{}              { return r.scope.stopping.Done() }
func (r *run) Scratch() *delivery.Scratch             { return r.scratch }
func (r *run) Retries() *delivery.Retries             { return &r.channel.queue.stalls.retries }
func (r *run) Now() time.Time                         { return time.Now() }
func (r *run) After(d time.Duration) <-chan time.Time { return time.After(d) }
func (r *run) Yield(context.Context, func() bool)     {}

func (r *run) Context() context.Context {
	if r.delivery.AckedAhead {
		return r.scope.aborted
	}
	return r.channel.ctx
}

func (r *run) Begin(timeout time.Duration) {
	r.membership.Store(nil) // that of an earlier attempt in place
	r.scope.onAttempt(timeout)
	if timeout > 0 {
		r.deadline.Store(time.Now().Add(timeout).UnixNano())
	}
}

func (r *run) Abandon() (returned func()) {
	var freeKey func(*machine.Machine)
	if r.place != nil {
		r.tell(func(m *machine.Machine, d *machine.Delivery) { freeKey = m.Abandoned(d) })
	}
	leaveGate := process.Abandon()
	return func() {
		if leaveGate(); freeKey != nil {
			r.scope.stepper.tell(freeKey)
		}
	}
}

func (r *run) Order() delivery.Order {
	if r.place == nil {
		return delivery.Order{}
	}
	return r.place.Order
}

func (r *run) Postpone(wait time.Duration, past delivery.History) {
	r.retry.Store(&retry{wait, past})
}

func (r *run) Release() {
	if r.released.CompareAndSwap(false, true) {
		r.tell((*machine.Machine).Released)
	}
}

func (r *run) Hold() {
	if r.held.CompareAndSwap(false, true) {
		r.deadline.Store(0)
		r.tell((*machine.Machine).Held)
	}
}

func (r *run) Reject() bool {
	r.rejected.Store(true)
	return !r.delivery.AckedAhead
}

func (r *run) RejectParks() bool { return r.channel.rejectParks && !r.delivery.AckedAhead }

func (r *run) Warn(h millrace.Hazard) (over func()) {
	q, finder := r.channel.queue, fmt.Sprintf("run %p", r)
	q.setHazards(finder, h)
	return func() { q.setHazards(finder) }
}

// Suspend and Restore cover every level and shard, since they share the handler.
func (r *run) Suspend(d time.Duration) {
	r.scope.stepper.tell(func(m *machine.Machine) { m.Suspend(d) })
}

func (r *run) Restore() { r.scope.stepper.tell((*machine.Machine).Restore) }
