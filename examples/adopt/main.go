// Adopt is a plain Watermill service with the adoption kit added. One order fails
// once and waits a second for its retry, with the next behind it. Another is parked.
//
//	make example NAME=adopt
package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/adopt"
	"github.com/millrace-go/millrace/topology"
)

func main() { sandbox.Main("adopt", run) }

func run(ctx context.Context, box *sandbox.Sandbox) error {
	if err := box.Own(topology.Queue{Name: box.Name}); err != nil {
		return err
	}
	cfg, logger := amqp.NewDurableQueueConfig(box.URL), watermill.NopLogger{}
	r := message.NewDefaultRouter(logger)

	kit, err := adopt.New(adopt.Config{}) // new
	if err != nil {
		return err
	}
	defer kit.Close()
	sub, err := kit.Subscriber(cfg, logger) // was amqp.NewSubscriber
	if err != nil {
		return err
	}
	pub, err := kit.Publisher(cfg, logger) // was amqp.NewPublisher
	if err != nil {
		return err
	}
	r.AddMiddleware(kit.Middleware) // new: once, for the whole router

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	r.AddNoPublisherHandler("ship", box.Name, sub, func(msg *message.Message) error {
		fmt.Printf("%s, attempt %d\n", msg.UUID, middleware.Attempt(msg))
		switch {
		case msg.UUID == "order-1" && middleware.Attempt(msg) == 1:
			return errors.New("the warehouse is busy")
		case msg.UUID == "order-2":
			return millrace.Permanent(errors.New("no carrier serves this address"))
		case msg.UUID == "order-3":
			stop() // a service would keep running
		}
		return nil
	})
	if err := sub.SubscribeInitialize(box.Name); err != nil {
		return err
	}
	for _, id := range []string{"order-1", "order-2", "order-3"} {
		if err := pub.Publish(box.Name, message.NewMessage(id, nil)); err != nil {
			return err
		}
	}
	if err := r.Run(ctx); err != nil {
		return err
	}

	dead, err := box.Take(box.Name + ".dlq")
	for _, msg := range dead {
		failure, _ := millrace.FailureOf(msg)
		fmt.Printf("dead letter %s of handler %s: %s\n", msg.UUID, failure.Handler, failure.Error)
	}
	return err
}
