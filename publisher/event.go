package publisher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/outgoing"
	"github.com/millrace-go/millrace/topology"
)

// Event is something that happened, for whoever listens. Only Exchange is required.
type Event[T any] struct {
	// Exchange is declared on first use: as a topic exchange if there is a Key,
	// else as a fanout. One that exists with other settings, or of a plugin's kind, is used as it is.
	Exchange, Key string

	// Body is encoded as ContentType says. Default: JSON.
	Body        T
	ContentType string

	// ID is the message's UUID, by which dedup knows it. Default: a random one.
	ID string

	// Delay is how long the event waits in the broker first. It goes to whoever
	// listens when that ends. Default: not at all.
	Delay time.Duration

	// Metadata travels as headers.
	Metadata message.Metadata
}

// Emit sends an event, and returns once the broker has it. It is no error if
// nobody listens. Each [topology.Group] gets it once.
func Emit[T any](ctx context.Context, p *Publisher, event Event[T]) error {
	m, err := event.outgoing()
	if err != nil {
		return fmt.Errorf("publisher: %w", err)
	}
	return p.send(ctx, m)
}

func (event Event[T]) outgoing() (outgoing.Message, error) {
	if event.Exchange == "" {
		return outgoing.Message{}, errors.New("Event.Exchange is empty: name the exchange")
	}
	msg, err := encode(event.ID, event.ContentType, event.Body, event.Metadata)
	if err != nil {
		return outgoing.Message{}, fmt.Errorf("event for %.80q: %w", event.Exchange, err)
	}
	kind := topology.Topic
	if event.Key == "" {
		kind = topology.Fanout
	}
	return outgoing.Message{Message: msg, Exchange: event.Exchange, RoutingKey: event.Key, Delay: event.Delay, Declare: string(kind)}, nil
}
