package cron

import (
	"errors"
	"fmt"
	"math"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

// The types of message in the queue.
const (
	typeState   = "millrace.cron.state"
	typeRequest = "millrace.cron.request"
	typeMarker  = "millrace.cron.marker"
)

// patience is how long the broker has for one step before the connection is cut.
const patience = 30 * time.Second

var (
	errConsumerEnded = errors.New("the queue was deleted, or the connection lost")
	errBlocked       = errors.New("the broker is short of memory or disk, and blocks publishers")
)

// mailbox is a leader's side of the queue.
type mailbox interface {
	// deliveries is silent while another replica leads, and closes on any failure.
	deliveries() <-chan amqp.Delivery
	// post adds a message to the queue.
	post(p amqp.Publishing) error
	// reply answers a request, if its sender still listens.
	reply(to string, p amqp.Publishing) error
	// abort fails every call, and closes deliveries.
	abort()
}

// bound aborts unless it is released in time. The client's calls take no
// context, and nothing else ends one that the broker does not answer.
func bound(abort func()) (release func() bool) { return time.AfterFunc(patience, abort).Stop }

// channel is a mailbox on a broker. It posts on the channel that consumes, so a
// replica that loses the lead loses the means to write as well.
type channel struct {
	conn     *link.Conn
	ch       *amqp.Channel
	queue    string
	returns  chan amqp.Return
	incoming <-chan amqp.Delivery
}

func openChannel(conn *link.Conn, queue string) (*channel, error) {
	ch, err := conn.LastingChannel(0)
	if err != nil {
		return nil, err
	}
	c := &channel{conn: conn, ch: ch, queue: queue, returns: ch.NotifyReturn(make(chan amqp.Return, 1))}
	if err := ch.Confirm(false); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

// stand declares the queue, posts arrival and joins the line for the lead.
func (c *channel) stand(arrival amqp.Publishing) error {
	_, err := c.ch.QueueDeclare(c.queue, true, false, false, false, amqp.Table{
		"x-queue-type":             "quorum",
		"x-single-active-consumer": true,
		"x-delivery-limit":         wire.DeliveryLimit,
		"x-overflow":               "reject-publish",
	})
	if err != nil {
		return fmt.Errorf("declaring Config.Queue, which must be for the scheduler alone: %w", err)
	}
	if err := c.post(arrival); err != nil {
		return err
	}
	// A new leader holds all that is in the queue before it settles any of it.
	if err := c.ch.Qos(math.MaxUint16, 0, false); err != nil {
		return err
	}
	c.incoming, err = c.ch.Consume(c.queue, "", false, false, false, false, nil)
	return err
}

func (c *channel) deliveries() <-chan amqp.Delivery { return c.incoming }

func (c *channel) post(p amqp.Publishing) error {
	p.DeliveryMode, p.ContentType = amqp.Persistent, "application/json"
	confirm, err := c.ch.PublishWithDeferredConfirm("", c.queue, true, false, p)
	if err != nil {
		return err
	}
	confirmed := confirm.Wait()
	switch {
	case len(c.returns) > 0 || c.ch.IsClosed():
		return errConsumerEnded
	case !confirmed:
		return errors.New("the queue refused a message: exempt it from any policy that limits its length")
	}
	return nil
}

func (c *channel) reply(to string, p amqp.Publishing) error {
	return c.ch.Publish("", to, false, false, p)
}

func (c *channel) abort() { c.conn.Abort() }

// close gives up the lead and returns the state in one step. Cancelling the
// consumer first would let the next leader in while the state is still held.
func (c *channel) close() {
	defer bound(c.abort)()
	_ = c.ch.Close() // it is gone either way
}
