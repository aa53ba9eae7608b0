package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/router"
)

// drainInOrder gives each message one of so many keys at random. It fails if one
// starts before the last of its key has ended.
func (b *bench) drainInOrder(n, keys int, work time.Duration) trial {
	return func(ctx context.Context) (sample, error) {
		w, random := &stopwatch{n: b.count(n)}, rand.New(rand.NewPCG(1, 0))
		names, previous, last := make([]string, w.n), make([]int, w.n), map[string]int{}
		for i := range names {
			names[i] = strconv.Itoa(random.IntN(keys))
			previous[i], last[names[i]] = last[names[i]], i+1
		}
		order := &router.Order{Key: func(msg *message.Message) string {
			number, _ := strconv.Atoi(msg.UUID) // consumeAll checks it
			return names[number]
		}}

		own := *b
		own.ordered = true
		var wrong atomic.Bool
		ended := make([]atomic.Bool, w.n+1) // from 1
		ended[0].Store(true)
		err := own.consumeAll(ctx, w.n, b.inOrder(b.Workers, order), func(number int) error {
			if !ended[previous[number]].Load() {
				wrong.Store(true)
			}
			w.time(work)
			ended[number+1].Store(true)
			return nil
		})
		if wrong.Load() {
			err = errors.Join(err, errors.New("a message was handled out of order"))
		}
		return w.end.since(w.start, w.n), err
	}
}
