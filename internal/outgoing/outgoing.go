// Package outgoing lets the outbox store a job or an event, and have the publisher
// send it later just as it would have at once.
package outgoing

import (
	"context"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
)

// Message is a message with all that decides how it is sent.
type Message struct {
	*message.Message
	Exchange, RoutingKey string
	Delay                time.Duration

	// Declare is set only for a message that needs no listener, as an event. It is the kind of
	// exchange to declare on first use.
	Declare string

	// Shard, if set, is the only one that may take it.
	Shard string
}

// Package publisher sets these.
var (
	// OfJob takes a publisher.Job, and OfEvent a publisher.Event.
	OfJob   func(queue string, job any) (Message, error)
	OfEvent func(event any) (Message, error)

	// Send is PublishAfterAsync of a *publisher.Publisher, and returns the result's Wait.
	Send func(ctx context.Context, publisher any, m Message) (wait func(context.Context) error)
)
