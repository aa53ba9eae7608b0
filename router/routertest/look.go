package routertest

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
)

// Retry is a message that waits for its next attempt.
type Retry struct {
	Message *message.Message

	// In is how far the clock has to move until then.
	In time.Duration
}

// DeadLetter is a message that was parked.
type DeadLetter struct {
	// Failure is zero for one that the broker moved, when it expired or was rejected.
	millrace.Failure
	Message *message.Message
}

// Publication is a message that the application sent. Without an exchange, the
// key is a queue's name.
type Publication struct {
	Exchange, Key string
	Delay         time.Duration // rounded up to topology.DelayUnit
	Message       *message.Message
}

// Retries returns those that wait to come back to a work queue, the soonest
// first. Like [Kit.DeadLetters] and [Kit.Queued], it panics if the queue was never
// declared, so that a misspelt name cannot pass for an empty queue.
func (k *Kit) Retries(queue string) []Retry {
	b := k.broker
	b.mu.Lock()
	defer b.mu.Unlock()
	levels := b.mustLayout(queue).Levels()
	var retries []Retry
	for _, t := range b.timers {
		if t.retry != nil && slices.ContainsFunc(levels, func(level topology.Queue) bool { return level.Name == t.retryOf }) {
			msg := read(*t.retry)
			t.past.Resume(msg.Metadata, t.retryOf)
			retries = append(retries, Retry{Message: msg, In: t.at.Sub(b.now)})
		}
	}
	return retries
}

// DeadLetters returns what is in a work queue's dead-letter queue, the oldest first.
func (k *Kit) DeadLetters(queue string) []DeadLetter {
	b := k.broker
	b.mu.Lock()
	defer b.mu.Unlock()
	var dead []DeadLetter
	for it := range b.queues[b.mustLayout(queue).DeadLetter.Queue].all() {
		letter := DeadLetter{Message: read(it.raw)}
		letter.Failure, _ = millrace.FailureOf(letter.Message)
		dead = append(dead, letter)
	}
	return dead
}

// Queued returns the messages that are ready in a work queue, because it has no
// handler, is paused, or has an open breaker; or because they wait for their key
// or for a permit. Those that wait for their batch to fill have left the queue.
func (k *Kit) Queued(queue string) []*message.Message {
	b := k.broker
	b.mu.Lock()
	defer b.mu.Unlock()
	var msgs []*message.Message
	for _, level := range b.mustLayout(queue).Levels() {
		for it := range b.queues[level.Name].all() {
			msgs = append(msgs, read(it.raw))
		}
	}
	return msgs
}

// Published returns all that the application has sent, in order, without retries
// and dead letters. The kit takes every message, as if some other service had a
// queue for it, and also routes it to the queues that it knows.
func (k *Kit) Published() []Publication {
	b := k.broker
	b.mu.Lock()
	defer b.mu.Unlock()
	var all []Publication
	for _, s := range b.published {
		all = append(all, s.publication())
	}
	return all
}

// Events returns those of the routers that were given to [Kit.Start], in order:
// all of them, or those of the given kinds.
func (k *Kit) Events(kinds ...millrace.EventKind) []millrace.Event {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(k.events), func(e millrace.Event) bool {
		return len(kinds) > 0 && !slices.Contains(kinds, e.Kind)
	})
}

func (b *broker) mustLayout(queue string) topology.Queue {
	layout, known := b.layouts[queue]
	if !known {
		panic(fmt.Sprintf("routertest: there is no work queue %q; those declared so far are %q", queue, slices.Sorted(maps.Keys(b.layouts))))
	}
	return layout
}

// read returns a message that shares nothing with raw.
func read(raw amqp.Delivery) *message.Message {
	raw.Body = bytes.Clone(raw.Body)
	msg, _ := millrace.Marshaler{}.Unmarshal(raw) // never fails
	return msg
}
