package main

// This file sets the scene and ends the run. A real service needs none of it.

import (
	"context"
	"errors"
	"fmt"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
)

// finished gets a value for each order that is handled or parked.
var finished = make(chan struct{}, len(backlog))

// fillQueue leaves what plain Watermill would: a classic queue with a backlog.
func fillQueue(url, name string) error {
	cfg := amqp.NewDurableQueueConfig(url)
	cfg.Publish.ConfirmDelivery = true

	subscriber, err := amqp.NewSubscriber(cfg, watermill.NopLogger{})
	if err != nil {
		return err
	}
	defer subscriber.Close()
	if err := subscriber.SubscribeInitialize(name); err != nil {
		return err
	}

	pub, err := amqp.NewPublisher(cfg, watermill.NopLogger{})
	if err != nil {
		return err
	}
	defer pub.Close()
	for _, id := range backlog {
		if err := pub.Publish(name, message.NewMessage(id, fmt.Appendf(nil, `{"id":%q}`, id))); err != nil {
			return err
		}
	}
	fmt.Printf("plain Watermill left %d orders in the classic queue %s\n", len(backlog), name)
	return nil
}

// runUntilFinished runs the router until the whole backlog is handled or parked.
func runUntilFinished(ctx context.Context, router *message.Router) error {
	stopped := make(chan error, 1)
	go func() { stopped <- router.Run(ctx) }()
	for range backlog {
		select {
		case <-finished:
		case err := <-stopped:
			return errors.Join(errors.New("the router stopped early"), err, context.Cause(ctx))
		}
	}
	return errors.Join(router.Close(), <-stopped)
}

// showDeadLetters prints what the broker holds in the dead-letter queue.
func showDeadLetters(box *sandbox.Sandbox, queue string) error {
	letters, err := box.Take(queue)
	for _, msg := range letters {
		failure, _ := millrace.FailureOf(msg)
		fmt.Printf("dead letter %s: %s after %d attempts in %s: %s\n",
			msg.Payload, failure.Reason, failure.Attempts, failure.Handler, failure.Error)
	}
	return err
}
