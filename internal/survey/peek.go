package survey

import (
	"cmp"
	"context"
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// A message cannot expire while it is held, so a peek stops at the first of these bounds.
const (
	MaxPeek   = 100
	PeekTime  = 100 * time.Millisecond
	peekBytes = 4 << 20

	// peekTimeout cuts the connection of a peek that the network has held up.
	peekTimeout = 2 * time.Second
)

// Waiting is a message that waits for a retry or a delay.
type Waiting struct {
	ID       string `json:"id"`
	Attempts int    `json:"attempts"` // that have failed

	// Error is the last one, if the sender recorded it.
	Error string `json:"error,omitempty"`

	// Due is when it will be handed on. If IsBound, the message does not say, and this is the latest.
	Due     time.Time `json:"due,omitzero"`
	IsBound bool      `json:"due_is_latest,omitempty"`

	// It goes to Queue, or else to Exchange.
	Queue    string `json:"queue,omitempty"`
	Exchange string `json:"exchange,omitempty"`
}

// Peek returns up to n of the messages that are next to leave w, on each shard. It takes them
// and at once hands them back, with a nack: that keeps their places and their expiry, and unlike
// the end of a channel, it does not make them look redelivered to their consumer.
func (s *Surveyor) Peek(ctx context.Context, w Wait, n int) (found []Waiting, _ error) {
	if w.NoPeek != "" {
		return nil, fmt.Errorf("the messages in %q are not shown, since %s", w.Name, w.NoPeek)
	}
	b, err := dial(ctx, s.api.conn, 0)
	if err != nil {
		return nil, err
	}
	defer b.close()
	for _, shard := range b.shards {
		if c, err := shard.count(w.Name); err != nil {
			return nil, err
		} else if c.Ready == 0 {
			continue
		}
		taken, err := shard.peek(w.Name, min(n, MaxPeek))
		if err != nil {
			return nil, shard.explain(fmt.Errorf("queue %q: %w", w.Name, err))
		}
		for _, d := range taken {
			found = append(found, w.read(d, time.Now()))
		}
	}
	return found, nil
}

func (s *shard) peek(queue string, n int) (taken []amqp.Delivery, _ error) {
	ch, err := s.conn.Channel()
	if err != nil {
		return nil, err
	}
	// A visitor who leaves must not cut the connection while it holds messages.
	if !s.keep() {
		return nil, s.ctx.Err()
	}
	defer time.AfterFunc(peekTimeout, s.conn.Abort).Stop()
	defer ch.Close() //nolint:errcheck // it holds nothing by then, or has ended already
	for size, began := 0, time.Now(); len(taken) < n && size < peekBytes && time.Since(began) < PeekTime; {
		d, ok, err := ch.Get(queue, false)
		if err != nil {
			return nil, err
		}
		if !ok {
			break
		}
		size, d.Body = size+len(d.Body), nil
		taken = append(taken, d)
	}
	if len(taken) == 0 {
		return nil, nil
	}
	return taken, taken[len(taken)-1].Nack(true, true)
}

// errorHeaders are Millrace's, Spring's, NServiceBus's and MassTransit's.
var errorHeaders = []string{millrace.HeaderFailureError, "x-exception-message", "NServiceBus.ExceptionInfo.Message", "MT-Fault-Message"}

func (w Wait) read(d amqp.Delivery, now time.Time) Waiting {
	text := func(key string) string { return wire.Text(d.Headers[key]) }
	m := Waiting{
		ID: cmp.Or(text(wire.HeaderUUID), d.MessageId), Attempts: wire.Count(text(millrace.HeaderRetryCount)),
		Queue: text(wire.HeaderLadderQueue), Exchange: text(wire.HeaderLadderExchange),
	}
	for _, key := range errorHeaders {
		m.Error = cmp.Or(m.Error, text(key))
	}
	if w.Ladder == "" {
		m.Queue, m.Exchange = w.For, ""
	}
	remaining := w.Within
	if w.Ladder != "" {
		remaining = w.Delay + stops(d.Headers, w.level-1)
	}

	// The broker does not tell when a message entered a queue, but its headers may.
	entered, _ := time.Parse(time.RFC3339, text(millrace.HeaderLastFailure))
	rejected := 0
	for _, death := range wire.Deaths(d.Headers) {
		if death.Reason == wire.Rejected {
			rejected += death.Count
		}
		if death.Count > 1 {
			entered = time.Time{} // its time is that of the first
			break
		}
		if death.Time.After(entered) {
			entered = death.Time
		}
	}
	m.Attempts = cmp.Or(m.Attempts, rejected)
	due, _ := time.Parse(time.RFC3339, text(millrace.HeaderJobDue))
	if !entered.IsZero() && (m.Attempts > 0 || due.IsZero()) {
		due = entered.Add(remaining)
	}
	// A time that cannot be right is from an earlier wait, or from a wrong clock.
	if latest := now.Add(remaining); due.Before(now.Add(-2*time.Second)) || due.After(latest) {
		due, m.IsBound = latest, true
	}
	m.Due = due.UTC().Truncate(time.Millisecond)
	if remaining == 0 {
		m.Due, m.IsBound = time.Time{}, false
	}
	return m
}

// stops adds up the waits that a message has before it at the levels up to top.
func stops(headers amqp.Table, top int) (total time.Duration) {
	for n := 0; n <= top; n++ {
		if last := headers[wire.HeaderLadderLast]; headers[wire.HeaderLevel(n)] != nil || n == 0 && last != nil && last != wire.SkipLast {
			total += wire.DelayUnit << n
		}
	}
	return total
}
