// Cqrs is a bike-hire service, built on Watermill's cqrs package and watermill-amqp's
// presets, that has adopted Millrace. The lines that this took are marked "New" or "Was".
//
//	make example NAME=cqrs
package main

import (
	"context"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/components/cqrs"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/examples/internal/sandbox"
	millrouter "github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/adopt"
	"github.com/millrace-go/millrace/topology"
)

var (
	logger    = watermill.NopLogger{} // the example prints its own account
	marshaler = cqrs.ProtoMarshaler{GenerateName: cqrs.StructName}
)

// service is what the buses and the processors are made from.
type service struct {
	kit    *adopt.Kit // New
	router *message.Router
	url    string

	commandTopic, eventTopic string
}

func main() { sandbox.Main("cqrs", run) }

func run(ctx context.Context, box *sandbox.Sandbox) error {
	// New: the kit, which is closed after the router.
	kit, err := adopt.New(adopt.Config{Configure: shortenDelays})
	if err != nil {
		return err
	}
	defer kit.Close()

	router, err := message.NewRouter(message.RouterConfig{}, logger)
	if err != nil {
		return err
	}
	router.AddMiddleware(kit.Middleware) // New

	s := service{kit: kit, router: router, url: box.URL, commandTopic: box.Name + ".commands", eventTopic: box.Name + ".events"}
	events, err := s.eventBus()
	if err != nil {
		return err
	}
	if err := s.handleCommands(rides{events}); err != nil {
		return err
	}
	if err := s.handleReceipts(); err != nil {
		return err
	}
	bikes := fleet{}
	if err := s.handleFleet(bikes); err != nil {
		return err
	}
	return demonstrate(ctx, box, s, bikes)
}

// shortenDelays is only for the example's sake: the default waits are 1 s, 10 s and 1 min.
func shortenDelays(c *millrouter.Consumer) {
	c.Queue.Retry.Delays = topology.FixedDelay(200 * time.Millisecond)
}
