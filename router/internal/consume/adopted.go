package consume

import (
	"strings"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

// Adopted is how a queue is consumed that a watermill-amqp config declares.
type Adopted struct {
	// Declare takes the place of the layout's, on each new channel.
	Declare func(*link.Conn) error
	// Side is what Declare adds to the config's own topology, and Rebind restores the config's bindings.
	Side   topology.Plan
	Rebind func(*link.Conn) error
	// QueueArguments are the config's, which its own builder may not have used.
	QueueArguments amqp.Table
	// ConsumerTimeout is 0 unless those give a lower one than the default.
	ConsumerTimeout time.Duration

	// Read makes the message that Order.Key is given.
	Read func(raw *amqp.Delivery, ours *message.Message) (*message.Message, error)
	// Handler is the name that Watermill's router has for the handler, or "".
	Handler func() string

	// The arguments of basic.consume. An empty Tag is chosen.
	Tag       string
	Exclusive bool
	Arguments amqp.Table

	SingleActive bool // the queue has a single active consumer, or this one is Exclusive
	KeepConsumer bool // cancelling it early could delete the queue, or start another replica
	OwnLimit     bool // the queue's arguments give a delivery limit
	Unmeasured   bool // the queue's name is of no use in metrics
}

// FromConsumer is set by package router. It checks a router.Consumer, a type that this
// package cannot name, and returns how its queue is consumed. Of shared it takes the
// publisher, and where events go.
var FromConsumer func(consumer any, shared middleware.Config) (Config, error)

// Connect is [NewGroup] for one real broker, to which it begins to connect at once.
func Connect(connection millrace.Connection, r report.Reporter) (Group, *link.Link) {
	g := &group{connection: connection, report: r}
	g.connect()
	return g, g.links[0][0]
}

// RawOf returns the delivery behind the control of a [Server]'s message. It must not be changed.
func RawOf(control delivery.Control) *amqp.Delivery {
	r, _ := control.(*run)
	return &r.delivery.Raw
}

// Decline has such a message go back to the broker, if it is not acked, and not run here again.
func Decline(control delivery.Control) {
	r, _ := control.(*run)
	r.declined.Store(true)
}

// inExclusiveUse reports whether an exclusive consumer has to wait for another to end.
func (c *Config) inExclusiveUse(err error) bool {
	e, ok := errtype.As[*amqp.Error](err)
	return ok && c.Adopted != nil && e.Code == amqp.AccessRefused && strings.Contains(e.Reason, "in exclusive use")
}
