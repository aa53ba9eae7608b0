package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/delay"

	"github.com/millrace-go/millrace/benchmarks/internal/bed"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

const shortestDelay, longestDelay = 100 * time.Millisecond, 3 * time.Second

// delays sends n messages with random delays, gap apart, and measures how late
// they are handled. With no gap the ladder is overloaded, and that is its rate.
func (b *bench) delays(n int, gap time.Duration) trial {
	return func(ctx context.Context) (sample, error) {
		ladder := topology.Ladder{Name: bed.Name()}
		plan, _ := ladder.Plan(longestDelay)
		pub, err := publisher.New(publisher.Config{Connection: b.Connection(), Ladder: ladder, Logger: bed.Quiet})
		if err != nil {
			return nil, err
		}
		s, err := b.withQueue(ctx, func(queue topology.Queue) (sample, error) { return b.climb(ctx, pub, queue, b.count(n), gap) })
		return s, errors.Join(err, pub.Close(), b.Delete(plan))
	}
}

func (b *bench) climb(ctx context.Context, pub *publisher.Publisher, queue topology.Queue, n int, gap time.Duration) (sample, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var mu sync.Mutex
	due, late := make([]time.Time, n), make([]time.Duration, 0, n)
	var end reading
	ended := make(chan error, 1)
	go func() {
		ended <- b.fullStack(b.Workers)(ctx, queue, func(id string) error {
			number, err := strconv.Atoi(id)
			mu.Lock()
			defer mu.Unlock()
			if number < n {
				if late = append(late, time.Since(due[number])); len(late) == n {
					end = read()
					stop(nil)
				}
			}
			return err
		})
	}()

	// The first declares the ladder, and is not timed.
	if err := pub.PublishAfter(ctx, longestDelay, "", queue.Name, b.newMessage(n)); err != nil {
		stop(err)
	}
	var results []*publisher.Result
	start := read()
	for number := 0; number < n && ctx.Err() == nil; number++ {
		wait, msg := shortestDelay+rand.N(longestDelay-shortestDelay), b.newMessage(number)
		mu.Lock()
		due[number] = time.Now().Add(wait)
		mu.Unlock()
		delay.Message(msg, delay.For(wait))
		results = append(results, pub.PublishAsync(queue.Name, msg))
		time.Sleep(gap)
	}
	for _, result := range results {
		if err := result.Wait(ctx); err != nil {
			stop(err)
		}
	}

	if err := <-ended; err != nil || len(late) != n {
		return nil, errors.Join(fmt.Errorf("%d of %d messages arrived", len(late), n), err, context.Cause(ctx))
	}
	if earliest := slices.Min(late); earliest < 0 {
		return nil, fmt.Errorf("a message came %v early", -earliest)
	}
	if gap > 0 {
		return sample{}.withLatencies(late), nil
	}
	return end.since(start, n), nil
}
