package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/benchmarks/internal/bed"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

// consumer gives each message's id to handle, until ctx ends.
type consumer func(ctx context.Context, queue topology.Queue, handle func(id string) error) error

// withQueue lends use a quorum queue with the default layout.
func (b *bench) withQueue(ctx context.Context, use func(topology.Queue) (sample, error)) (s sample, err error) {
	queue := topology.Queue{Name: bed.Name(), Ordered: b.ordered}
	err = b.WithQueues(ctx, []topology.Queue{queue}, func() (err error) { s, err = use(queue); return err })
	return s, err
}

// newMessage has an id as long as a UUID, from which its number can be read.
func (b *bench) newMessage(number int) *message.Message {
	msg := message.NewMessage(fmt.Sprintf("%036d", number), b.body)
	msg.Metadata[millrace.MetadataContentType] = "application/json"
	return msg
}

func (b *bench) fill(queue string, n int) error {
	pub, err := publisher.New(publisher.Config{Connection: b.Connection(), Logger: bed.Quiet})
	if err != nil {
		return err
	}
	for sent := 0; sent < n && err == nil; sent += 2000 {
		msgs := make([]*message.Message, min(2000, n-sent))
		for i := range msgs {
			msgs[i] = b.newMessage(sent + i)
		}
		err = pub.Publish(queue, msgs...)
	}
	return errors.Join(err, pub.Close())
}

// consumeAll fills a queue with n messages, and consumes until handle has
// succeeded with each. Then the queue must be empty.
func (b *bench) consumeAll(ctx context.Context, n int, consume consumer, handle func(number int) error) error {
	_, err := b.withQueue(ctx, func(queue topology.Queue) (sample, error) {
		if err := b.fill(queue.Name, n); err != nil {
			return nil, err
		}
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		var handled atomic.Int64
		seen := make([]atomic.Bool, n)
		err := consume(ctx, queue, func(id string) error {
			number, err := strconv.Atoi(id)
			if err == nil {
				err = handle(number)
			}
			if err == nil && !seen[number].Swap(true) && handled.Add(1) == int64(n) {
				time.AfterFunc(100*time.Millisecond, stop) // Watermill nacks what is unacked as it closes
			}
			return err
		})
		if err == nil && handled.Load() != int64(n) {
			err = fmt.Errorf("only %d of %d messages were handled: %w", handled.Load(), n, ctx.Err())
		}
		return nil, errors.Join(err, b.Expect(queue.Name, 0))
	})
	return err
}

// stopwatch reads the meter as the first of n calls begins and as the last ends.
type stopwatch struct {
	n            int
	begun, ended atomic.Int64
	start, end   reading
}

func (w *stopwatch) time(work time.Duration) {
	w.begin()
	time.Sleep(work)
	w.finish()
}

func (w *stopwatch) begin() {
	if w.begun.Add(1) == 1 {
		w.start = read()
	}
}

func (w *stopwatch) finish() {
	if w.ended.Add(1) == int64(w.n) {
		w.end = read()
	}
}

func (b *bench) drain(n int, work time.Duration, consume consumer) trial {
	return func(ctx context.Context) (sample, error) {
		w := &stopwatch{n: b.count(n)}
		err := b.consumeAll(ctx, w.n, consume, func(int) error { w.time(work); return nil })
		return w.end.since(w.start, w.n), err
	}
}

var errOnce = errors.New("fails once")

// drainFailing times the healthy messages, while every nth fails once.
func (b *bench) drainFailing(n, nth int) trial {
	return func(ctx context.Context) (sample, error) {
		failing := make([]bool, b.count(n))
		for i := 0; nth > 0 && i < len(failing); i += nth {
			failing[i] = true
		}
		failed := make([]atomic.Bool, len(failing))
		w := &stopwatch{n: len(slices.DeleteFunc(slices.Clone(failing), func(f bool) bool { return f }))}
		err := b.consumeAll(ctx, len(failing), b.fullStack(b.Workers), func(number int) error {
			if !failing[number] {
				w.time(0)
			} else if !failed[number].Swap(true) {
				return errOnce
			}
			return nil
		})
		return w.end.since(w.start, w.n), err
	}
}

func (b *bench) settle(n int) trial {
	return func(ctx context.Context) (sample, error) {
		var calls []time.Time
		err := b.consumeAll(ctx, b.count(n), b.fullStack(1), func(int) error {
			calls = append(calls, time.Now())
			return nil
		})
		if err != nil {
			return nil, err
		}
		gaps := make([]time.Duration, len(calls)-1)
		for i := range gaps {
			gaps[i] = calls[i+1].Sub(calls[i])
		}
		return sample{rate: float64(len(gaps)) / calls[len(gaps)].Sub(calls[0]).Seconds()}.withLatencies(gaps), nil
	}
}
