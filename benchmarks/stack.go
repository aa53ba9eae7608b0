package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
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

// feed gives n new messages to the stack, shared among the callers, and times each.
func (b *bench) feed(n, callers int, stack ...message.HandlerMiddleware) func() (sample, error) {
	var handled atomic.Int64
	var handle message.HandlerFunc = func(*message.Message) ([]*message.Message, error) { handled.Add(1); return nil, nil }
	for _, m := range slices.Backward(stack) {
		handle = m(handle)
	}
	return func() (sample, error) {
		msgs, took := make([]*message.Message, n), make([]time.Duration, n)
		for i := range msgs {
			b.fed++
			msgs[i] = b.newMessage(b.fed)
		}
		handled.Store(0)
		runtime.GC()
		var running sync.WaitGroup
		start := read()
		for caller := range callers {
			running.Go(func() {
				for i := caller; i < n; i += callers {
					began := time.Now()
					_, _ = handle(msgs[i]) // a failure shows in the count
					took[i], msgs[i] = time.Since(began), nil
				}
			})
		}
		if running.Wait(); handled.Load() != int64(n) {
			return nil, fmt.Errorf("only %d of %d messages were handled", handled.Load(), n)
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
		return b.feed(b.count(n), b.Workers, stack...)()
	}
}

func (b *bench) dedup(keys int) trial {
	return func(context.Context) (s sample, err error) {
		size, step := b.count(keys), b.count(100_000)
		dedup, err := middleware.Dedup(middleware.Config{Name: "orders", Dedup: &middleware.DedupConfig{Size: size}})
		if err != nil {
			return nil, err
		}
		feed := b.feed(step, 1, dedup)
		for fed := 0; fed < size+step && err == nil; fed += step { // only the last, on a full store, counts
			s, err = feed()
		}
		return s, err
	}
}
