package router

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/internal/consume"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/topology"
)

// NoTimeout is the [Consumer.Timeout] that lets an attempt take as long as it needs.
const NoTimeout = middleware.NoTimeout

// Consumer says how one queue is consumed. Only Queue.Name is required.
type Consumer struct {
	// Queue is the work queue, with its bindings, retries and dead-letter queue.
	Queue topology.Queue

	// Name is the handler's stable name in dedup keys, dead letters and events.
	// Default: the queue's name.
	Name string

	// Workers is how many messages are handled at a time. Default: 8.
	Workers int

	// Order keeps the messages of each key in order. Default: with one worker they
	// are in order, retries aside; with more, in none.
	Order *Order

	// Rate limits how often attempts start. Default: no limit.
	Rate *Rate

	// Prefetch is how many messages the broker sends ahead, those being handled
	// included. Default: 4 for each worker, or 1 for each with a Timeout over
	// 5 minutes or none. While messages are small and so quick that the workers
	// wait for the broker, the default is 4 times that, up to 1,024. With an Order
	// it is 1,000, or 100 on a queue that others declared. For batches, see [Batch]. A
	// Rate without a Key lowers it to what can soon start.
	Prefetch int

	// Weights share the workers among the levels of a queue with Priorities, so
	// that none starves. Default: a higher level always goes first.
	Weights Weights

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

	// RetryDelay gives the wait after a failed attempt, in place of the queue's Delays.
	RetryDelay func(attempt int, err error) time.Duration

	// Jitter lengthens each wait by a random part of itself, up to this much:
	// 0.5 turns 10 s into 10 to 15 s. Default: none.
	Jitter float64

	// Poison says which messages never reach the handler. Default: those over 16 MiB.
	Poison middleware.PoisonConfig

	// Park says what dead letters record, and who is told of them.
	Park middleware.ParkConfig

	// Dedup skips messages that were handled before. Default: off.
	Dedup *middleware.DedupConfig

	// Breaker pauses the queue while the handler keeps failing. Default: off.
	Breaker *middleware.BreakerConfig

	// CrashTracing finds and parks a message that kills the process. Default: on.
	CrashTracing millrace.CrashTracing

	// DeadLetters consumes the dead-letter queue; [millrace.FailureOf] reads the
	// cause. Nil from it deletes the dead letter. After an error the dead letter
	// stays, and comes again in 5 s. Default: dead letters wait for an operator.
	DeadLetters message.NoPublishHandlerFunc
}

// Weights are how many messages each level gets, in proportion, while all have a backlog.
type Weights struct{ Critical, High, Normal, Low int }

func init() {
	consume.FromConsumer = func(consumer any, shared middleware.Config) (consume.Config, error) {
		c, _ := consumer.(Consumer)
		return c.pool(shared, 1, nil)
	}
}

func (r *Router) pool(c Consumer, b *Batch) (consume.Config, error) {
	c.Park.Version = cmp.Or(c.Park.Version, r.config.Version)
	shared := middleware.Config{Publisher: r.publisher, Telemetry: r.config.Telemetry, Logger: r.config.Logger, OnEvent: r.config.OnEvent}
	return c.pool(shared, len(r.config.Connection.Shards), b)
}

// pool checks c and returns how its queue is consumed, in batches unless b is nil.
func (c Consumer) pool(shared middleware.Config, shards int, b *Batch) (consume.Config, error) {
	switch {
	case c.Ack < AckAuto || c.Ack > AckAtMostOnce:
		return consume.Config{}, fmt.Errorf("field Ack is %d: use AckAuto, AckManual or AckAtMostOnce", c.Ack)
	case c.Weights != Weights{} && !c.Queue.Priorities:
		return consume.Config{}, errors.New("field Weights has no effect without Queue.Priorities: set that, or leave them out")
	case c.Ack != AckAtMostOnce:
	case c.Queue.Retry.Attempts > 1 || len(c.Queue.Retry.Delays) > 0 || c.Queue.Retry.Layout != topology.RetryByCopy:
		return consume.Config{}, errors.New("field Ack is AckAtMostOnce, which never retries: leave Queue.Retry out")
	case c.Breaker != nil:
		return consume.Config{}, errors.New("field Ack is AckAtMostOnce, which cannot give back what a Breaker refuses: leave one of them out")
	default:
		c.Queue.Retry.Attempts = 1
	}
	pool := consume.Config{
		Order: (*consume.Order)(c.Order), Rate: (*consume.Rate)(c.Rate), Workers: c.Workers, Prefetch: c.Prefetch, AtMostOnce: c.Ack == AckAtMostOnce, CrashTracing: c.CrashTracing,
		Weights:    [...]int{c.Weights.Critical, c.Weights.High, c.Weights.Normal, c.Weights.Low},
		AckManual:  c.Ack == AckManual,
		BodyIsSafe: true, // the stack gives the handler a copy
		Stack: middleware.Config{
			Queue: c.Queue, Name: cmp.Or(c.Name, c.Queue.Name), Publisher: shared.Publisher,
			Timeout: cmp.Or(c.Timeout, middleware.DefaultTimeout), MaxAbandoned: c.MaxAbandoned, RetryIf: c.RetryIf, RetryDelay: c.RetryDelay, Jitter: c.Jitter,
			Poison: c.Poison, Park: c.Park, Dedup: c.Dedup, Breaker: c.Breaker,
			Telemetry: shared.Telemetry, Logger: shared.Logger, OnEvent: shared.OnEvent,
		},
	}
	if b != nil {
		pool.Batch = &consume.Batch{Batching: machine.Batching(*b)}
	}
	if err := pool.Check(); err != nil {
		return consume.Config{}, err
	}
	return pool, pool.CheckOrder(shards)
}
