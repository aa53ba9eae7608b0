// Package delivery is what the subscriber and the middlewares share: the
// control over one delivery, and the history that its copies carry.
package delivery

import (
	"context"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
)

// Control is what Millrace's subscriber lets a middleware do with a delivery.
// Its methods may be called from any goroutine, and on a broker only Permit waits.
type Control interface {
	// Topic is what was subscribed to, and Queue the priority level of it that
	// the delivery came from.
	Topic() string
	Queue() string
	// Message is the one that the subscriber handed out.
	Message() *message.Message
	// Original returns a new message, as the delivery arrived.
	Original() *message.Message
	// Worker is the number of the worker that took the delivery, from 1.
	Worker() int
	// Address is the host and port of the broker that it came from. The test kit has none.
	Address() string

	// Context ends once the delivery can no longer be acked: the broker has it back.
	Context() context.Context
	// Stopping is closed when the subscriber begins to drain.
	Stopping() <-chan struct{}

	// Release frees the worker. The delivery stays unsettled.
	Release()
	// Hold is Release for a long wait, during which the delivery does not count
	// against the prefetch.
	Hold()
	// Reject turns the coming ack into a reject without requeue. It reports
	// false if the broker has been answered already.
	Reject() bool
	// RejectParks reports whether a reject is known to take the message to the dead-letter queue.
	RejectParks() bool
	// Warn reports a hazard, and shows it in the consumer's status until over is called.
	Warn(h millrace.Hazard) (over func())

	// Retries watches the retry queues of the delivery's queue. It is nil in the test kit.
	Retries() *Retries

	// Order says how the delivery is kept in order.
	Order() Order
	// Postpone turns the coming ack into another run after d, with this history. Its key,
	// if any, waits meanwhile. The test kit has it only for an order that is kept.
	Postpone(d time.Duration, past History)

	// Permit comes before each attempt, and waits until a router.Rate allows it. If it reports
	// false, the caller returns [ErrNoPermit] as [Interrupted], and the message comes again later.
	Permit() bool
	// Screening reports that Permit will refuse. The message runs only in case it needs no permit.
	Screening() bool
	// Membership is nil unless the message has been in a batch.
	Membership() *Membership

	// Begin says that an attempt, or a wait for one that keeps the worker, starts. It
	// takes up to timeout, or if that is negative any time.
	Begin(timeout time.Duration)
	// Abandon says that the handler goes on running after its attempt has ended.
	// The caller calls returned when it stops.
	Abandon() (returned func())
	// Scratch is the worker's own. It is nil unless the router's worker called the
	// stack itself, so that nothing outside the stack has the message. The handler
	// is then given the message's own metadata, and not a copy.
	Scratch() *Scratch

	// Suspend stops the queue's intake for d, and then takes one message at a
	// time until Restore.
	Suspend(d time.Duration)
	Restore()

	// Now and After are package time's, except in the test kit.
	Now() time.Time
	After(d time.Duration) <-chan time.Time
	// Yield comes before a wait for the application or another message. The test
	// kit runs others until over reports true or ctx ends.
	Yield(ctx context.Context, over func() bool)
}

// Order is a delivery's part in a router.Order. It is zero without one.
type Order struct {
	Kept  bool
	Block bool
	Key   string
	Sole  bool // other messages wait for this one, and there is no other key to try
}

// Key is the context key of a [Control].
type Key struct{}

// Now is the time by the clock of the delivery that ctx belongs to, if any.
func Now(ctx context.Context) time.Time {
	if control, ok := ctx.Value(Key{}).(Control); ok {
		return control.Now()
	}
	return time.Now()
}

// Yield is [Control.Yield] for the delivery that ctx belongs to, if any.
func Yield(ctx context.Context, over func() bool) {
	if control, ok := ctx.Value(Key{}).(Control); ok {
		control.Yield(ctx, over)
	}
}

type copyKey struct{}

// AsCopy marks the context of a retry's or a dead letter's publishing.
func AsCopy(ctx context.Context) context.Context { return context.WithValue(ctx, copyKey{}, true) }

// IsCopy reports whether ctx has that mark.
func IsCopy(ctx context.Context) bool { return ctx.Value(copyKey{}) != nil }

// ControlOf returns the control over msg, or nil if another subscriber delivered
// it. A context can be passed on to other messages, so it alone proves nothing.
func ControlOf(msg *message.Message) Control {
	ctx := msg.Context()
	control, _ := ctx.Value(Key{}).(Control)
	if control == nil {
		return nil
	}
	own := control.Message()
	if own == msg || own.UUID == msg.UUID && message.SubscribeTopicFromCtx(ctx) == control.Topic() {
		return control
	}
	return nil
}
