package adopt

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/publisher"
)

// Publisher is a [message.Publisher] that sends what watermill-amqp's would, to the same
// place, and waits for the broker's confirm.
type Publisher struct {
	kit    *Kit
	cfg    wamqp.Config
	broker broker
	format *adoption.Format

	link    senderLink
	release func() error
	closed  atomic.Bool
}

var _ message.Publisher = (*Publisher)(nil)

// Publisher takes the place of amqp.NewPublisher. Like that, it fails if it cannot connect.
func (k *Kit) Publisher(cfg wamqp.Config, logger watermill.LoggerAdapter) (_ *Publisher, err error) {
	defer wrap(&err, "Publisher")
	if err := checkPublisher(cfg); err != nil {
		return nil, err
	}
	p := &Publisher{kit: k, cfg: awaitingAnswers(cfg), format: adoption.NewFormat(cfg.Publish.Mandatory)}
	p.format.Marshal, p.format.Declare = cfg.Marshaler.Marshal, p.declare
	if p.broker, err = k.newBroker(cfg.Connection, k.reporter(logger)); err != nil {
		return nil, err
	}
	if p.link, p.release, err = k.senderLink(p.broker); err != nil {
		return nil, err
	}
	if err := p.link.sender.Link().Tried(); err != nil {
		return nil, errors.Join(err, p.release())
	}
	return p, nil
}

// wrap names what failed.
func wrap(err *error, what string) {
	if *err != nil {
		*err = fmt.Errorf("adopt: %s: %w", what, *err)
	}
}

func (p *Publisher) declare(channel *amqp.Channel, exchange string) error {
	err := protect("TopologyBuilder", func() error { return p.cfg.TopologyBuilder.ExchangeDeclare(channel, exchange, p.cfg) })
	if err != nil {
		return fmt.Errorf("declaring it as the config says: %w", err)
	}
	return nil
}

// Publish returns nil once the broker has confirmed the messages. One that no queue is
// bound for is an error only with Publish.Mandatory. During an outage it waits, for up to
// 30 s or until the message's context ends. Its errors are those of [publisher.Publisher.Publish].
//
// One kind of message is sent later: the reply by which Watermill's requestreply reports a
// handler's error. It goes out only if that attempt turns out to be the last.
func (p *Publisher) Publish(topic string, msgs ...*message.Message) error {
	// Watermill's router closes a publisher as soon as one of its handlers has drained.
	if p.closed.Load() && !p.kit.subscriptions.draining() {
		return publisher.ErrClosed
	}
	if len(msgs) == 1 {
		if r := commandOf(msgs[0]); r != nil {
			return r.reply.publish(msgs[0], func(reply *message.Message) error { return p.send(topic, reply) })
		}
	}
	err := p.send(topic, msgs...)
	if err != nil {
		blameOutput(msgs, topic, err)
	}
	return err
}

// send keeps the connection open while it uses it.
func (p *Publisher) send(topic string, msgs ...*message.Message) error {
	link, release, err := p.kit.senderLink(p.broker)
	if err != nil {
		return fmt.Errorf("%w: %w", publisher.ErrClosed, err)
	}
	defer release() //nolint:errcheck // these messages have their outcome by then
	return link.sender.Send(p.format, p.cfg.Exchange.GenerateName(topic), p.cfg.Publish.GenerateRoutingKey(topic), msgs...)
}

// IsConnected reports whether the publisher is open and has a connection.
func (p *Publisher) IsConnected() bool {
	return !p.closed.Load() && p.link.State() != millrace.Disconnected
}

// Close refuses further messages, except while the kit's handlers are draining. Calls that
// are under way go on.
func (p *Publisher) Close() error {
	p.closed.Store(true)
	return p.release()
}

// String is watermill-amqp's name for its publisher, which Watermill's metrics have as a label.
func (*Publisher) String() string { return "amqp.Publisher" }
