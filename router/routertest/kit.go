// Package routertest tests handlers inside the real middlewares, with no broker
// and no waiting. A [Kit] stands in for RabbitMQ, and has a clock that the test moves:
//
//	kit := routertest.New()
//	defer kit.Close()
//	r, err := router.New(router.Config{Connection: kit.Connection()})
//	err = r.Handle(router.Consumer{Queue: topology.Queue{Name: "orders"}}, handle)
//	err = kit.Start(r)
//
//	err = kit.Deliver("orders", msg)
//	err = kit.Advance(time.Hour)
//	dead := kit.DeadLetters("orders")
//
// Retries, delayed messages, a queue's TTL, the breaker, dedup, a batch's Wait and
// rate limits go by that clock. A handler's timeout does not: to let one pass at
// once, run the test in [testing/synctest.Test].
package routertest

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/standin"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/router"
)

// maxDeliveries ends a call whose messages never stop coming.
var maxDeliveries = 200_000

var errClosed = errors.New("routertest: the kit is closed")

// Kit is a broker in memory. It hands out messages one at a time, and only during
// Deliver, DeliverTo and Advance, so a handler must not call those. It is safe
// for concurrent use, and must be closed.
type Kit struct {
	broker *broker
	conn   millrace.Connection
	remove func()

	turn    chan struct{} // held by the call that hands out messages; a mutex would stop synctest's time
	running sync.WaitGroup

	mu      sync.Mutex
	closed  bool
	routers []*router.Router
	events  []millrace.Event
}

// New returns a kit with no queues. Its clock starts at the present time.
func New() *Kit {
	k := &Kit{broker: newBroker(), turn: make(chan struct{}, 1)}
	k.conn, k.remove = standin.Register(k.broker)
	return k
}

// Connection leads to the kit. Any number of routers, subscribers and publishers
// can use it, and so can topology.Declare.
func (k *Kit) Connection() millrace.Connection {
	return millrace.Connection{URLs: []string{k.conn.URLs[0]}}
}

// Start runs r, which was made with [Kit.Connection], until the kit is closed, and
// records its events. It returns once r is consuming, or with the error of its Run.
func (k *Kit) Start(r *router.Router) error {
	k.mu.Lock()
	if k.closed {
		k.mu.Unlock()
		return errClosed
	}
	k.routers = append(k.routers, r)
	r.OnEvent(k.record)
	k.running.Go(func() { _ = r.Run(context.Background()) }) // Ready has its error
	k.mu.Unlock()

	// On the kit it is ready at once. This is for one that waits for a real broker.
	ctx, cancel := context.WithTimeoutCause(context.Background(), 10*time.Second, errors.New("was it made with Kit.Connection?"))
	defer cancel()
	return r.Ready(ctx)
}

func (k *Kit) record(e millrace.Event) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.events = append(k.events, e)
}

// Deliver puts the messages in a queue, as another service would, and then does
// what [Kit.Advance] does without moving the clock.
func (k *Kit) Deliver(queue string, msgs ...*message.Message) error {
	return k.DeliverTo("", queue, msgs...)
}

// DeliverTo is [Kit.Deliver] by way of an exchange. It fails if no queue is bound
// for one of the messages.
func (k *Kit) DeliverTo(exchange, key string, msgs ...*message.Message) error {
	for _, msg := range msgs {
		if err := k.put(exchange, key, msg); err != nil {
			return fmt.Errorf("routertest: delivering to exchange %q with key %q: %w", exchange, key, err)
		}
	}
	return k.Advance(0)
}

func (k *Kit) put(exchange, key string, msg *message.Message) error {
	if msg == nil {
		return errors.New("the message is nil")
	}
	p, err := millrace.Marshaler{}.Marshal(msg)
	if err != nil {
		return err
	}
	now := time.Now()
	due, err := wire.DueOf(msg, now)
	if err != nil {
		return err
	}
	if !k.broker.put(exchange, key, max(due.Sub(now), 0), p) {
		return errors.New("no queue takes it: check the names and bindings, and start the router first")
	}
	return nil
}

// Advance moves the clock by d, and handles each message that is ready or falls
// due on the way, in order. It returns when no handler has anything left to do:
// every message is settled, or waits for the clock or a manual ack.
//
// Advance(0) catches up with what was published or settled outside a handler.
// It fails if one call makes more than 200,000 deliveries.
func (k *Kit) Advance(d time.Duration) error {
	k.turn <- struct{}{}
	defer func() { <-k.turn }()
	k.mu.Lock()
	closed := k.closed
	k.mu.Unlock()
	switch {
	case closed:
		return errClosed
	case d < 0:
		return fmt.Errorf("routertest: the clock cannot move by %v: use 0 or more", d)
	}

	now, before := k.broker.time()
	for {
		t, deliveries := k.broker.next(now.Add(d))
		if t == nil {
			return nil
		}
		if t.await(); deliveries-before >= maxDeliveries {
			break
		}
	}
	return fmt.Errorf("routertest: messages are still coming after %d deliveries: does a handler feed its own queue, or snooze for ever?", maxDeliveries)
}

// Refuse makes the application's publishes fail with publisher.ErrRefused, where
// refuse returns true; nil ends that. Retries and dead letters are never refused.
func (k *Kit) Refuse(refuse func(Publication) bool) { k.broker.setRefuse(refuse) }

// Close ends the routers that were started, without waiting for their handlers.
// A batch that has not left does not run. What the kit has recorded can still be read.
func (k *Kit) Close() {
	k.mu.Lock()
	routers := k.routers
	k.closed, k.routers = true, nil
	k.mu.Unlock()

	k.broker.close()
	forced, cancel := context.WithCancel(context.Background())
	cancel()
	for _, r := range routers {
		_ = r.Shutdown(forced) // a test may well leave messages unsettled
	}
	k.running.Wait()
	k.remove()
}
