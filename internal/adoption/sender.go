package adoption

import (
	"context"

	"github.com/ThreeDotsLabs/watermill/message"
	lru "github.com/hashicorp/golang-lru/v2"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/link"
)

// Sender is what a *publisher.Publisher can do beyond its public methods.
type Sender interface {
	// Send is Publish, with a format in place of Millrace's marshaler, and a route that
	// no metadata changes.
	Send(format *Format, exchange, key string, msgs ...*message.Message) error

	// Link is the connection, or the first shard's.
	Link() *link.Link

	// Declare runs declare on that connection, as the public Declare does a layout.
	Declare(ctx context.Context, queue string, declare func(open func() (*amqp.Channel, error)) error) error
}

// SenderOf is set by package publisher. It returns nil for anything but that
// package's publisher, on a real broker.
var SenderOf func(publisher any) Sender

// Format is how one watermill-amqp config sends.
type Format struct {
	Mandatory bool
	Marshal   func(*message.Message) (amqp.Publishing, error)

	// Declare creates an exchange, before its first message on each channel.
	Declare func(channel *amqp.Channel, exchange string) error

	// Full is the sender's: the exchanges and keys whose last message a queue has refused for good.
	Full *lru.Cache[[2]string, struct{}]
}

// NewFormat returns a format whose functions are yet to be set.
func NewFormat(mandatory bool) *Format {
	full, _ := lru.New[[2]string, struct{}](1024) // it fails only on the size
	return &Format{Mandatory: mandatory, Full: full}
}
