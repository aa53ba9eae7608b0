package main

// This file sends the commands, prints what happens and ends the run. A real service needs none of it.

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/cqrs/bikepb"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
	"github.com/millrace-go/millrace/topology"
)

// finished gets a value for each bike that is docked, receipt that is sent and message
// that is parked. It has room for a whole run's, so that no handler waits for it.
var finished = make(chan struct{}, 16)

var seen sync.Map

func firstTime(what string) bool {
	_, again := seen.LoadOrStore(what, true)
	return !again
}

// demonstrate runs the router while the commands are sent, and prints what they leave.
func demonstrate(ctx context.Context, box *sandbox.Sandbox, s service, bikes fleet) error {
	bindings := []topology.Binding{{Exchange: s.eventTopic, Kind: topology.Fanout}}
	queues := []topology.Queue{
		{Name: s.commandTopic},
		{Name: s.eventTopic + "_" + receiptHandler, Bindings: bindings},
		{Name: s.eventTopic + "_" + fleetGroup, Bindings: bindings},
	}
	for _, queue := range queues {
		if err := box.Own(queue); err != nil {
			return err
		}
	}
	s.kit.OnEvent(observe)

	stopped := make(chan error, 1)
	go func() { stopped <- s.router.Run(ctx) }()
	select {
	case <-s.router.Running():
	case err := <-stopped:
		return errors.Join(errors.New("the router did not start"), err)
	}
	if err := errors.Join(sendCommands(ctx, s), s.router.Close(), <-stopped); err != nil {
		return err
	}

	fmt.Println("the read model:", bikes)
	for _, queue := range queues {
		letters, err := box.Take(queue.WithDefaults().DeadLetter.Queue)
		if err != nil {
			return err
		}
		for _, msg := range letters {
			failure, _ := millrace.FailureOf(msg)
			fmt.Printf("dead letter %s: %s on attempt %d in %s: %s\n",
				marshaler.NameFromMessage(msg), failure.Reason, failure.Attempts, failure.Handler, failure.Error)
		}
	}
	return nil
}

// sendCommands sends each command once all that the one before has caused is over.
func sendCommands(ctx context.Context, s service) error {
	bus, err := s.commandBus()
	if err != nil {
		return err
	}
	for _, step := range []struct {
		title string
		ride  *bikepb.RecordRide
	}{
		{"a command fails once:", &bikepb.RecordRide{Rider: "ada", Bike: "bike-1", Station: "Harbour"}},
		{"an event fails once in the group, and the next one waits:", &bikepb.RecordRide{Rider: "bob", Bike: "bike-2", Station: "Museum"}},
		{"an event always fails in one handler:", &bikepb.RecordRide{Rider: "cy", Bike: "bike-3", Station: "Park"}},
	} {
		fmt.Println(step.title)
		if err := bus.Send(ctx, step.ride); err != nil {
			return err
		}
		if err := await(ctx, 2); err != nil { // the bike and the receipt
			return err
		}
	}

	fmt.Println("a command's body is not protobuf:")
	pub, err := s.kit.Publisher(amqp.NewDurableQueueConfig(s.url), logger)
	if err != nil {
		return err
	}
	msg := message.NewMessage(watermill.NewUUID(), []byte(`{"rider":"dee"}`))
	msg.Metadata.Set("name", marshaler.Name(&bikepb.RecordRide{}))
	if err := pub.Publish(s.commandTopic, msg); err != nil {
		return err
	}
	return await(ctx, 1)
}

func await(ctx context.Context, n int) error {
	for range n {
		select {
		case <-finished:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// observe prints what the kit does with a failed message.
func observe(e millrace.Event) {
	switch e.Kind {
	case millrace.EventRetried:
		fmt.Printf("  %s failed attempt %d, retry in %v: %v\n", e.Handler, e.Attempt, e.Duration, e.Err)
	case millrace.EventParked:
		fmt.Printf("  %s failed attempt %d, and the message is parked\n", e.Handler, e.Attempt)
		finished <- struct{}{}
	}
}
