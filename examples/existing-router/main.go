// Existing-router adds retries and dead letters to a plain Watermill service. The
// service keeps watermill-amqp's subscriber and its classic queue, which already
// holds messages.
//
//	make example NAME=existing-router
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

var backlog = []string{"order-1", "order-2", "order-3"}

func main() {
	slog.SetDefault(slog.New(slog.DiscardHandler)) // the example prints its own account
	sandbox.Main("existing-router", run)
}

func run(ctx context.Context, box *sandbox.Sandbox) error {
	name := box.Name
	cfg := amqp.NewDurableQueueConfig(box.URL)
	retry := topology.Retry{Attempts: 3, Delays: topology.FixedDelay(300 * time.Millisecond)}

	// New: a publisher for retries and dead letters. It must outlast the router.
	pub, err := publisher.New(publisher.Config{Connection: millrace.Connection{URLs: []string{box.URL}}})
	if err != nil {
		return err
	}
	defer pub.Close()

	// New: the marshaler, the side queues and the middlewares.
	queue := topology.Queue{Name: name, Retry: retry, Declare: topology.SideQueuesOnly}
	cfg.Marshaler = millrace.Marshaler{}
	cfg.TopologyBuilder = topology.Builder(cfg.TopologyBuilder, queue)
	stack, err := middleware.Stack(middleware.Config{Queue: queue, Publisher: pub, OnEvent: observe})
	if err != nil {
		return err
	}

	if err := box.Own(queue); err != nil {
		return err
	}
	if err := fillQueue(box.URL, name); err != nil {
		return err
	}

	// As before: watermill-amqp's subscriber on Watermill's router.
	subscriber, err := amqp.NewSubscriber(cfg, watermill.NopLogger{})
	if err != nil {
		return err
	}
	defer subscriber.Close()
	router, err := message.NewRouter(message.RouterConfig{}, watermill.NopLogger{})
	if err != nil {
		return err
	}
	handler := router.AddNoPublisherHandler("ship-orders", name, subscriber, ship)

	// New: the stack goes on the handler, not on the router.
	handler.AddMiddleware(stack...)

	if err := runUntilFinished(ctx, router); err != nil {
		return err
	}
	return showDeadLetters(box, queue.WithDefaults().DeadLetter.Queue)
}

// ship is the service's handler. One order fails once, and another always.
func ship(msg *message.Message) error {
	attempt := middleware.Attempt(msg)
	switch {
	case msg.UUID == "order-2" && attempt == 1:
		return errors.New("the warehouse is busy")
	case msg.UUID == "order-3":
		return errors.New("no carrier serves this address")
	}
	fmt.Printf("%s handled on attempt %d\n", msg.UUID, attempt)
	finished <- struct{}{}
	return nil
}

// observe prints what the stack does with a failed message.
func observe(e millrace.Event) {
	switch e.Kind {
	case millrace.EventRetried:
		fmt.Printf("%s failed attempt %d, retry in %v: %v\n", e.MessageID, e.Attempt, e.Duration, e.Err)
	case millrace.EventParked:
		fmt.Printf("%s failed attempt %d and is parked\n", e.MessageID, e.Attempt)
		finished <- struct{}{}
	}
}
