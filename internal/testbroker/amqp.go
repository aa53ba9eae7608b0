package testbroker

import (
	"context"
	"crypto/rand"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// ownConnection names the helpers' connections, to tell them from those under
// test. Each helper dials its own, so none is spoilt by an earlier fault.
const ownConnection = "testbroker"

var notAlphanumeric = regexp.MustCompile(`[^a-z0-9]+`)

// Name returns a new name for a queue, exchange or account: the start of the
// test's name and a random part, with nothing special to topics or patterns.
func Name(t testing.TB) string {
	stem := notAlphanumeric.ReplaceAllString(strings.ToLower(strings.TrimPrefix(t.Name(), "Test")), "")
	return stem[:min(len(stem), 16)] + "-" + strings.ToLower(rand.Text()[:8])
}

// Channel opens a channel on a connection of its own, which ends with the test.
func (n *Node) Channel(t testing.TB) *amqp.Channel {
	t.Helper()
	ch, hangUp, err := n.open()
	must(t, err)
	t.Cleanup(hangUp)
	return ch
}

// Publish sends messages in order, and fails the test unless the broker confirms
// and routes them all.
func (n *Node) Publish(t testing.TB, exchange, key string, msgs ...amqp.Publishing) {
	t.Helper()
	if err := n.publish(exchange, key, msgs); err != nil {
		t.Fatalf("testbroker: publish to exchange %q with key %q: %v", exchange, key, err)
	}
}

func (n *Node) publish(exchange, key string, msgs []amqp.Publishing) error {
	ch, hangUp, err := n.open()
	if err != nil {
		return err
	}
	defer hangUp()
	// Under an alarm a write can block for good, and only closing interrupts it.
	defer time.AfterFunc(Patience, hangUp).Stop()

	if err = ch.Confirm(false); err != nil {
		return err
	}
	returned := ch.NotifyReturn(make(chan amqp.Return, len(msgs)))
	closed := ch.NotifyClose(make(chan *amqp.Error, 1))
	confirms := make([]*amqp.DeferredConfirmation, len(msgs))
	for i, msg := range msgs {
		confirms[i], err = ch.PublishWithDeferredConfirmWithContext(context.Background(), exchange, key, true, false, msg)
		if err != nil {
			return err
		}
	}
	for i, confirm := range confirms {
		if confirm.Wait() {
			continue
		}
		if len(closed) > 0 {
			return <-closed
		}
		return fmt.Errorf("message %d was not confirmed", i)
	}
	// A return comes before its confirm.
	if len(returned) > 0 {
		return fmt.Errorf("%d messages were routed to no queue", len(returned))
	}
	return nil
}

// Depth returns how many messages are ready in a queue. Those that a consumer
// holds unacked do not count.
func (n *Node) Depth(t testing.TB, queue string) int {
	t.Helper()
	q, err := n.inspect(queue)
	must(t, err)
	return q.Messages
}

// Consumers returns how many consumers a queue has.
func (n *Node) Consumers(t testing.TB, queue string) int {
	t.Helper()
	q, err := n.inspect(queue)
	must(t, err)
	return q.Consumers
}

// WaitDepth waits until a queue exists and its [Node.Depth] is exactly want.
func (n *Node) WaitDepth(t testing.TB, queue string, want int) {
	t.Helper()
	poll(t, fmt.Sprintf("%d messages in %s", want, queue), func() error {
		q, err := n.inspect(queue)
		if err == nil && q.Messages != want {
			return fmt.Errorf("it has %d", q.Messages)
		}
		return err
	})
}

// Take waits for count messages, and for the queue if need be, and removes them.
// It fetches them one by one, so the rest are never marked as redelivered; a
// quorum queue with a single active consumer refuses that.
func (n *Node) Take(t testing.TB, queue string, count int) []amqp.Delivery {
	t.Helper()
	taken := make([]amqp.Delivery, 0, count)
	poll(t, fmt.Sprintf("%d messages from %s", count, queue), func() error {
		ch, hangUp, err := n.open()
		if err != nil {
			return err
		}
		defer hangUp()
		for len(taken) < count {
			delivery, ok, err := ch.Get(queue, true)
			if err != nil {
				return err
			}
			if !ok {
				return fmt.Errorf("got %d", len(taken))
			}
			taken = append(taken, delivery)
		}
		return nil
	})
	return taken
}

func (n *Node) inspect(queue string) (amqp.Queue, error) {
	ch, hangUp, err := n.open()
	if err != nil {
		return amqp.Queue{}, err
	}
	defer hangUp()
	return ch.QueueDeclarePassive(queue, false, false, false, false, nil)
}

func (n *Node) open() (ch *amqp.Channel, hangUp func(), err error) {
	conn, err := amqp.DialConfig(n.URL(), amqp.Config{Properties: amqp.Table{"connection_name": ownConnection}})
	if err != nil {
		return nil, nil, err
	}
	// A blocked connection gets no answer to its close.
	hangUp = func() { _ = conn.CloseDeadline(time.Now().Add(5 * time.Second)) }
	if ch, err = conn.Channel(); err != nil {
		hangUp()
		return nil, nil, err
	}
	return ch, hangUp, nil
}
