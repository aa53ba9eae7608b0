package middleware_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
)

// control stands in for Millrace's subscriber.
type control struct {
	raw            amqp.Delivery
	scratch        *delivery.Scratch
	begun          testrig.Log[time.Duration]
	quiet          bool         // begun is not kept
	abandoned      atomic.Int64 // and still running
	msg            *message.Message
	queue          string
	stopping       chan struct{}
	held, rejected atomic.Bool
	suspended      atomic.Int64
}

var _ delivery.Control = (*control)(nil)

func controlled(id string) *control {
	c := &control{raw: order(id), msg: read(order(id)), queue: "orders", stopping: make(chan struct{})}
	c.msg.SetContext(context.WithValue(context.Background(), delivery.Key{}, c))
	return c
}

func (c *control) Topic() string                          { return c.queue }
func (c *control) Queue() string                          { return c.queue }
func (c *control) Message() *message.Message              { return c.msg }
func (c *control) Original() *message.Message             { return read(c.raw) }
func (c *control) Worker() int                            { return 1 }
func (c *control) Address() string                        { return "" }
func (c *control) Context() context.Context               { return context.Background() }
func (c *control) Stopping() <-chan struct{}              { return c.stopping }
func (c *control) Release()                               {}
func (c *control) Yield(context.Context, func() bool)     {}
func (c *control) Now() time.Time                         { return time.Now() }
func (c *control) After(d time.Duration) <-chan time.Time { return time.After(d) }
func (c *control) Hold()                                  { c.held.Store(true) }
func (c *control) Reject() bool                           { c.rejected.Store(true); return true }
func (c *control) Suspend(d time.Duration)                { c.suspended.Store(int64(d)) }
func (c *control) Retries() *delivery.Retries             { return nil }
func (c *control) Restore()                               { c.suspended.Store(0) }

func (c *control) Permit() bool                             { return true }
func (c *control) Screening() bool                          { return false }
func (c *control) Membership() *delivery.Membership         { return nil }
func (c *control) RejectParks() bool                        { return false }
func (c *control) Warn(millrace.Hazard) func()              { return func() {} }
func (c *control) Order() delivery.Order                    { return delivery.Order{} }
func (c *control) Postpone(time.Duration, delivery.History) {}
func (c *control) Scratch() *delivery.Scratch               { return c.scratch }

func (c *control) Begin(timeout time.Duration) {
	if !c.quiet {
		c.begun.Add(timeout)
	}
}

func (c *control) Abandon() func() {
	c.abandoned.Add(1)
	return func() { c.abandoned.Add(-1) }
}

func TestSubscriberLearnsEachAttemptsTimeout(t *testing.T) {
	for own, want := range map[time.Duration]time.Duration{0: 30 * time.Second, time.Hour: time.Hour, middleware.NoTimeout: -1} {
		timedCase(t, own.String(), func(t *testing.T, w *world) {
			w.config.InProcess = true
			w.config.Limits = func(*message.Message) middleware.Limits { return middleware.Limits{Timeout: own} }
			c := controlled("a")
			w.deliver(w.wrap(returning(errBoom)), c.msg)
			same(t, "timeouts", c.begun.All(), want, want, want)
		})
	}
}

func TestSubscriberLearnsHowLongAnAbandonedHandlerRuns(t *testing.T) {
	for takes, want := range map[time.Duration]int64{time.Second: 0, 30*time.Second + time.Millisecond: 0, time.Hour: 1} {
		timedCase(t, takes.String(), func(t *testing.T, w *world) {
			c := controlled("a")
			w.deliver(w.wrap(noOutput(func(*message.Message) error { time.Sleep(takes); return nil })), c.msg)
			equal(t, "running after the attempt", c.abandoned.Load(), want)
			time.Sleep(time.Hour)
			equal(t, "running in the end", c.abandoned.Load(), 0)
		})
	}
}
