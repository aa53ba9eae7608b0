package middleware_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

const (
	dlq     = "orders.dlq"
	retry1  = "orders.retry.1s"
	retry10 = "orders.retry.10s"
	results = "results"
)

// world stands in for the broker, and for a Watermill router that takes one
// message at a time from the queue "orders". It needs a fake clock.
type world struct {
	t      tester
	config middleware.Config
	events testrig.Events
	refuse func(queue string) error // nil: every queue takes everything

	offers testrig.Log[string] // the queue of each publish
	calls  testrig.Log[int]    // the attempt of each handler call

	mu      sync.Mutex
	waiting []due
	dead    []amqp.Delivery
	output  []*message.Message
}

// due is a message in the work queue, or on its way back there.
type due struct {
	amqp.Delivery
	at time.Time
}

func newWorld(t tester) *world {
	w := &world{t: t}
	w.config = middleware.Config{
		Queue:     topology.Queue{Name: "orders", Retry: topology.Retry{Attempts: 3, Delays: []time.Duration{time.Second, 10 * time.Second}}},
		Publisher: w, OnEvent: w.events.Record,
	}
	return w
}

func (w *world) offer(queue string) error {
	w.offers.Add(queue)
	if w.refuse != nil {
		return w.refuse(queue)
	}
	return nil
}

// refuseFor makes queues refuse for d; with none named, all of them.
func (w *world) refuseFor(d time.Duration, queues ...string) {
	until := time.Now().Add(d)
	w.refuse = func(queue string) error {
		if time.Now().Before(until) && (len(queues) == 0 || slices.Contains(queues, queue)) {
			return fmt.Errorf("%s is full", queue)
		}
		return nil
	}
}

func (w *world) PublishTo(ctx context.Context, exchange, key string, msg *message.Message) error {
	p, err := millrace.Marshaler{}.Marshal(msg)
	if err != nil {
		return err
	}
	if err = ctx.Err(); err != nil {
		return err
	}
	if err = w.offer(exchange + key); err != nil {
		return err
	}
	d := amqp.Delivery{
		RoutingKey: "orders", Headers: p.Headers, Body: slices.Clone(p.Body),
		MessageId: p.MessageId, Type: p.Type, ContentType: p.ContentType, DeliveryMode: p.DeliveryMode,
	}
	if exchange == "" {
		delay, _ := time.ParseDuration(strings.TrimPrefix(key, "orders.retry.")) // the work queue has none
		w.enqueue(delay, d)
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.dead = append(w.dead, d)
	return nil
}

func (w *world) Publish(topic string, msgs ...*message.Message) error {
	if err := w.offer(topic); err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.output = append(w.output, msgs...)
	return nil
}

func (*world) Close() error { return nil }

func (w *world) enqueue(delay time.Duration, deliveries ...amqp.Delivery) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, d := range deliveries {
		w.waiting = append(w.waiting, due{d, time.Now().Add(delay)})
	}
	slices.SortStableFunc(w.waiting, func(a, b due) int { return a.at.Compare(b.at) })
}

func (w *world) next() (d due, ok bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if ok = len(w.waiting) > 0; ok {
		d, w.waiting = w.waiting[0], w.waiting[1:]
	}
	return d, ok
}

// run delivers until only dead letters are left, and returns how long that took.
func (w *world) run(handle message.HandlerFunc, deliveries ...amqp.Delivery) time.Duration {
	w.t.Helper()
	began := time.Now()
	w.enqueue(0, deliveries...)
	for range 2000 {
		d, ok := w.next()
		if !ok {
			return time.Since(began)
		}
		time.Sleep(time.Until(d.at))
		if !w.deliver(handle, read(d.Delivery)) {
			w.enqueue(0, d.Delivery)
		}
	}
	w.t.Fatalf("the messages never settle: still going after %v", time.Since(began))
	return 0
}

// deliver does what Watermill's router does, and reports whether msg was acked.
func (w *world) deliver(handle message.HandlerFunc, msg *message.Message) (acked bool) {
	defer func() {
		if recover() != nil || !acked {
			msg.Nack()
		}
	}()
	out, err := handle(msg)
	return err == nil && (len(out) == 0 || w.Publish(results, out...) == nil) && msg.Ack()
}

func (w *world) layer(build builder) message.HandlerMiddleware {
	w.t.Helper()
	layer, err := build(w.config)
	must(w.t, err)
	return layer
}

// wrap puts handle inside the given middlewares; with none, inside the stack.
func (w *world) wrap(handle message.HandlerFunc, builders ...builder) message.HandlerFunc {
	w.t.Helper()
	var layers []message.HandlerMiddleware
	for _, build := range builders {
		layers = append(layers, w.layer(build))
	}
	if len(layers) == 0 {
		var err error
		layers, err = middleware.Stack(w.config)
		must(w.t, err)
	}
	return chain(func(msg *message.Message) ([]*message.Message, error) {
		w.calls.Add(middleware.Attempt(msg))
		return handle(msg)
	}, layers...)
}

// takeDead empties the dead-letter queue.
func (w *world) takeDead() (dead []amqp.Delivery) {
	w.mu.Lock()
	defer w.mu.Unlock()
	dead, w.dead = w.dead, nil
	return dead
}

// parked returns the one dead letter.
func (w *world) parked() (*message.Message, millrace.Failure) {
	w.t.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.dead) != 1 {
		w.t.Fatalf("%d dead letters, want 1", len(w.dead))
	}
	msg := read(w.dead[0])
	failure, _ := millrace.FailureOf(msg)
	return msg, failure
}

func (w *world) published() []*message.Message {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.output)
}

func (w *world) count(kind millrace.EventKind) int { return len(w.events.Of(kind)) }
