// Demo sends a few hundred orders, good and bad, shows what happens to them and
// accounts for each one. It exits with 1 if the counts do not add up.
//
//	make demo
//	make demo ARGS=-drop-malformed   # see the check catch a loss
//	make demo ARGS=-no-dedup         # see it catch an order handled twice
//
// Each run has queues and exchanges of its own, and deletes them at the end.
package main

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

var (
	dropMalformed = flag.Bool("drop-malformed", false, "drop malformed orders, so that the check finds a loss")
	noDedup       = flag.Bool("no-dedup", false, "turn dedup off, so that the check finds orders handled twice")
)

func main() {
	flag.Parse()
	slog.SetDefault(slog.New(slog.DiscardHandler)) // the demo prints its own account
	sandbox.Main("demo", run)
}

func run(ctx context.Context, box *sandbox.Sandbox) error {
	exchange := box.Name + ".shop"
	consumer := router.Consumer{
		Queue: topology.Queue{
			Name:     box.Name + ".orders",
			Bindings: []topology.Binding{{Exchange: exchange, Key: "order.*"}},
			Retry:    topology.Retry{Attempts: 3, Delays: []time.Duration{500 * time.Millisecond, time.Second}},
		},
		Workers: 16,
		Timeout: time.Second,
		Poison:  middleware.PoisonConfig{JSON: true},
		Dedup:   &middleware.DedupConfig{},
	}
	if *dropMalformed {
		consumer.Poison.Strategy = middleware.PoisonDrop
	}
	if *noDedup {
		consumer.Dedup = nil
	}
	if err := box.Own(consumer.Queue); err != nil {
		return err
	}

	showMix(consumer.Queue.Name)
	book := &ledger{orders: map[string]tally{}}
	if err := process(ctx, box.URL, exchange, consumer, book); err != nil {
		return err
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return context.Cause(ctx) // Ctrl-C: retries are still on the move, and cannot be counted
	}
	if err := audit(box, consumer.Queue, book); err != nil {
		return err
	}
	byKind, total := book.sum()
	showTotals(byKind, total)
	return errors.Join(context.Cause(ctx), total.check())
}

// process sends the orders, and consumes until each has an outcome or ctx ends.
func process(ctx context.Context, url, exchange string, consumer router.Consumer, book *ledger) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()

	orders := newOrders()
	var outcomes atomic.Int64
	finish := func() {
		if outcomes.Add(1) == int64(len(orders)) {
			stop()
		}
	}

	story := narrator{start: time.Now()}
	r, err := router.New(router.Config{
		Connection: millrace.Connection{URLs: []string{url}},
		Exchange:   exchange,
		OnEvent: func(e millrace.Event) {
			switch e.Kind {
			case millrace.EventDuplicate:
				book.record(e.MessageID, tally{duplicates: 1})
				finish()
			case millrace.EventParked, millrace.EventDropped:
				finish() // a dead letter counts only once audit has found it
			}
			story.event(e)
		},
	})
	if err != nil {
		return err
	}
	defer r.Close()

	err = r.Handle(consumer, router.Typed(func(msg *message.Message, o order) error {
		if err := fulfil(msg, o); err != nil {
			return err
		}
		story.say(msg.UUID, "handled on attempt %d", middleware.Attempt(msg))
		book.record(msg.UUID, tally{handled: 1})
		finish()
		return nil
	}))
	if err != nil {
		return err
	}

	if err := r.Publisher().Declare(ctx, consumer.Queue); err != nil {
		return err
	}
	if err := r.Publisher().Publish("order.created", orders...); err != nil {
		return err
	}
	for _, msg := range orders {
		book.record(msg.UUID, tally{sent: 1})
	}
	return r.Run(ctx)
}

// audit empties every queue of the layout, and records what the broker had in it.
func audit(box *sandbox.Sandbox, queue topology.Queue, book *ledger) error {
	plan, err := queue.Plan()
	if err != nil {
		return err
	}
	for _, q := range plan.Queues {
		msgs, err := box.Take(q.Name)
		if err != nil {
			return err
		}
		found := tally{waiting: 1}
		if q.Role == topology.RoleDeadLetter {
			found = tally{dead: 1}
			showDeadLetters(msgs)
		}
		for _, msg := range msgs {
			book.record(msg.UUID, found)
		}
	}
	return nil
}
