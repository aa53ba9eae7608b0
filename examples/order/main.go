// Order builds a read model twice from the same events, of which some fail once:
// without an order, and with one for each subscriber.
//
//	make example NAME=order
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// In the end only Ada has a subscription.
var events = [][2]string{{"ada", "subscribed"}, {"bob", "subscribed"}, {"bob", "unsubscribed"}, {"cy", "subscribed"}, {"cy", "unsubscribed"}}

func main() { sandbox.Main("order", run) }

func run(ctx context.Context, box *sandbox.Sandbox) error {
	retry := topology.Retry{Delays: topology.FixedDelay(time.Second)}
	queue := topology.Queue{Name: box.Name + ".plain", Retry: retry}
	if err := project(ctx, box, "one worker, no order", router.Consumer{Queue: queue, Workers: 1}); err != nil {
		return err
	}

	queue.Name = box.Name + ".ordered"
	consumer := router.Consumer{
		Queue: queue,
		Order: &router.Order{Key: func(msg *message.Message) string { return msg.Metadata["subscriber"] }},
	}
	return project(ctx, box, "eight workers, in order", consumer)
}

// project sends the events, and prints the read model that c makes of them.
func project(ctx context.Context, box *sandbox.Sandbox, title string, c router.Consumer) error {
	layout := c.Queue
	layout.Ordered = c.Order != nil
	if err := box.Own(layout); err != nil {
		return err
	}
	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{box.URL}}, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	defer r.Close()
	ctx, stop := context.WithCancel(ctx)
	defer stop()

	var mu sync.Mutex
	subscribed, applied := map[string]bool{}, 0
	fmt.Println(title + ":")
	err = r.Handle(c, func(msg *message.Message) error {
		mu.Lock()
		defer mu.Unlock()
		who, what := msg.Metadata["subscriber"], string(msg.Payload)
		if who == "bob" && what == "subscribed" && middleware.Attempt(msg) == 1 {
			fmt.Println("  bob subscribed: failed")
			return errors.New("the database is busy")
		}
		if subscribed[who] = true; what == "unsubscribed" {
			delete(subscribed, who)
		}
		fmt.Println(" ", who, what)
		if applied++; applied == len(events) {
			stop()
		}
		return nil
	})
	if err = errors.Join(err, r.Publisher().Declare(ctx, layout)); err != nil {
		return err
	}
	for _, e := range events {
		msg := message.NewMessage(watermill.NewUUID(), []byte(e[1]))
		msg.Metadata["subscriber"] = e[0]
		if err := r.Publisher().Publish(layout.Name, msg); err != nil {
			return err
		}
	}
	if err := r.Run(ctx); err != nil || applied < len(events) {
		return errors.Join(err, context.Cause(ctx))
	}
	fmt.Println("  subscribers:", slices.Sorted(maps.Keys(subscribed)))
	return nil
}
