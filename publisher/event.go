package publisher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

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

	// Metadata travels as headers.
	Metadata message.Metadata
}

// Emit sends an event, and returns once the broker has it. It is no error if
// nobody listens. Each [topology.Group] gets it once.
func Emit[T any](ctx context.Context, p *Publisher, event Event[T]) error {
	if event.Exchange == "" {
		return errors.New("publisher: Event.Exchange is empty: name the exchange")
	}
	msg, err := encode(event.ID, event.ContentType, event.Body, event.Metadata)
	if err != nil {
		return fmt.Errorf("publisher: event for %.80q: %w", event.Exchange, err)
	}
	e := p.newEntry(event.Exchange, event.Key, time.Now())
	if e.mandatory, e.declare = false, topology.Topic; event.Key == "" {
		e.declare = topology.Fanout
	}
	p.submit(ctx, e, msg, true)
	return e.result.outcome()
}
