package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"

	"github.com/millrace-go/millrace/benchmarks/internal/bed"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

// nowhere fails, since no message of these runs should.
type nowhere struct{}

func (nowhere) Publish(string, ...*message.Message) error { return errors.New("a message failed") }
func (nowhere) Close() error                              { return nil }

func (b *bench) ourStack() ([]message.HandlerMiddleware, error) {
	return middleware.Stack(middleware.Config{
		Queue: topology.Queue{Name: "orders"}, Publisher: middleware.Adapt(nowhere{}), Dedup: &middleware.DedupConfig{}, Logger: bed.Quiet,
	})
}

// watermillKeys is shared by all rounds, because its goroutine cannot be stopped.
var watermillKeys = sync.OnceValues(func() (wmiddleware.ExpiringKeyRepository, error) {
	return wmiddleware.NewMapExpiringKeyRepository(time.Second)
})

// watermillStack has Watermill's counterpart of each of ours. Its Deduplicator
// gets the id as its key, like ours; the default would lose messages.
func watermillStack() ([]message.HandlerMiddleware, error) {
	poison, errPoison := wmiddleware.PoisonQueue(nowhere{}, "orders.dlq")
	keys, errKeys := watermillKeys()
	dedup := &wmiddleware.Deduplicator{Repository: keys, Timeout: time.Minute, KeyFactory: func(msg *message.Message) (string, error) { return msg.UUID, nil }}
	retry := wmiddleware.Retry{MaxRetries: 3, InitialInterval: time.Second}
	return []message.HandlerMiddleware{
		poison, retry.Middleware, dedup.Middleware, wmiddleware.Timeout(30 * time.Second), wmiddleware.Recoverer,
	}, errors.Join(errPoison, errKeys)
}

// feed gives n new messages to handle, one after another, and times each.
func (b *bench) feed(n int, stack ...message.HandlerMiddleware) func() (sample, error) {
	handled := 0
	handle := func(*message.Message) ([]*message.Message, error) { handled++; return nil, nil }
	for _, m := range slices.Backward(stack) {
		handle = m(handle)
	}
	return func() (sample, error) {
		msgs, took := make([]*message.Message, n), make([]time.Duration, n)
		for i := range msgs {
			b.fed++
			msgs[i] = b.newMessage(b.fed)
		}
		handled = 0
		start := read()
		for i, msg := range msgs {
			began := time.Now()
			if _, err := handle(msg); err != nil {
				return nil, err
			}
			took[i], msgs[i] = time.Since(began), nil
		}
		if handled != n {
			return nil, fmt.Errorf("only %d of %d messages were handled", handled, n)
		}
		return read().since(start, n).withLatencies(took), nil
	}
}

func (b *bench) alone(n int, build func() ([]message.HandlerMiddleware, error)) trial {
	return func(context.Context) (sample, error) {
		stack, err := build()
		if err != nil {
			return nil, err
		}
		return b.feed(b.count(n), stack...)()
	}
}

func (b *bench) dedup(keys int) trial {
	return func(context.Context) (s sample, err error) {
		size, step := b.count(keys), b.count(100_000)
		dedup, err := middleware.Dedup(middleware.Config{Name: "orders", Dedup: &middleware.DedupConfig{Size: size}})
		if err != nil {
			return nil, err
		}
		feed := b.feed(step, dedup)
		for fed := 0; fed < size+step && err == nil; fed += step { // only the last, on a full store, counts
			s, err = feed()
		}
		return s, err
	}
}
