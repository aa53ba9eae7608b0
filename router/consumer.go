package router

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/internal/consume"
	"github.com/millrace-go/millrace/topology"
)

// NoTimeout is the [Consumer.Timeout] that lets an attempt take as long as it needs.
const NoTimeout = middleware.NoTimeout

// longTimeout is where prefetched messages could wait out the broker's consumer
// timeout, 30 minutes by default.
const longTimeout = 5 * time.Minute

// Consumer says how one queue is consumed. Only Queue.Name is required.
type Consumer struct {
	// Queue is the work queue, with its bindings, retries and dead-letter queue.
	Queue topology.Queue

	// Name is the handler's stable name in dedup keys, dead letters and events.
	// Default: the queue's name.
	Name string

	// Workers is how many messages are handled at a time. One keeps their order,
	// retries aside. Default: 8.
	Workers int

	// Prefetch is how many messages the broker sends ahead, those being handled
	// included. Default: 4 for each worker; 1 with a Timeout over 5 minutes or none.
	Prefetch int

	// Timeout bounds each attempt; [NoTimeout] turns it off. Default: 30 s.
	Timeout time.Duration

	// MaxAbandoned is how many handlers may still be running after their
	// timeout. At the limit no new attempt starts. Default: 256.
	MaxAbandoned int

	// Ack says when a message is acked. Default: [AckAuto].
	Ack AckMode

	// RetryIf says whether a failed attempt, counted from 1, is worth another.
	// Default: yes, unless the error is permanent.
	RetryIf func(err error, attempt int) bool

	// Poison says which messages never reach the handler. Default: those over 16 MiB.
	Poison middleware.PoisonConfig

	// Park says what dead letters record, and who is told of them.
	Park middleware.ParkConfig

	// Dedup skips messages that were handled before. Default: off.
	Dedup *middleware.DedupConfig

	// Breaker pauses the queue while the handler keeps failing. Default: off.
	Breaker *middleware.BreakerConfig

	// DeadLetters consumes the dead-letter queue; [millrace.FailureOf] reads the
	// cause. Nil from it deletes the dead letter. After an error the dead letter
	// stays, and comes again in 5 s. Default: dead letters wait for an operator.
	DeadLetters message.NoPublishHandlerFunc
}

// pool checks c and returns how its queue is consumed.
func (r *Router) pool(c Consumer) (consume.Config, error) {
	switch {
	case c.Ack < AckAuto || c.Ack > AckAtMostOnce:
		return consume.Config{}, fmt.Errorf("field Ack is %d: use AckAuto, AckManual or AckAtMostOnce", c.Ack)
	case c.Ack != AckAtMostOnce:
	case c.Queue.Retry.Attempts > 1 || len(c.Queue.Retry.Delays) > 0 || c.Queue.Retry.Layout != topology.RetryByCopy:
		return consume.Config{}, errors.New("field Ack is AckAtMostOnce, which never retries: leave Queue.Retry out")
	case c.Breaker != nil:
		return consume.Config{}, errors.New("field Ack is AckAtMostOnce, which cannot give back what a Breaker refuses: leave one of them out")
	default:
		c.Queue.Retry.Attempts = 1
	}
	c.Park.Version = cmp.Or(c.Park.Version, r.config.Version)
	pool := consume.Config{
		Workers: c.Workers, Prefetch: c.Prefetch, AtMostOnce: c.Ack == AckAtMostOnce,
		BodyIsSafe: true, // the stack gives the handler a copy
		Stack: middleware.Config{
			Queue: c.Queue, Name: cmp.Or(c.Name, c.Queue.Name), Publisher: r.publisher,
			Timeout: c.Timeout, MaxAbandoned: c.MaxAbandoned, RetryIf: c.RetryIf,
			Poison: c.Poison, Park: c.Park, Dedup: c.Dedup, Breaker: c.Breaker,
			Logger: r.config.Logger, OnEvent: r.config.OnEvent,
		},
	}
	if err := pool.Check(); err != nil {
		return consume.Config{}, err
	}
	if c.Prefetch == 0 && (c.Timeout == NoTimeout || c.Timeout > longTimeout) {
		pool.Prefetch = pool.Workers
	}
	return pool, nil
}
