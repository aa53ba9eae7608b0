package adopt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

// The arguments of a queue that matter here.
const (
	argQueueType          = "x-queue-type"
	argExpires            = "x-expires"
	argTTL                = "x-message-ttl"
	argSingleActive       = "x-single-active-consumer"
	argDeliveryLimit      = "x-delivery-limit"
	argConsumerTimeout    = "x-consumer-timeout"
	argDeadLetterExchange = "x-dead-letter-exchange"
)

// queue is a work queue, as the service's config declares it.
type queue struct {
	cfg    wamqp.Config
	logger watermill.LoggerAdapter
	params wamqp.BuildTopologyParams

	// These are the config's, unless its own builder has made the queue otherwise.
	durable, autoDelete, exclusive bool

	builtOn *link.Conn
	rebinding
}

// declare builds the topology for a topic. Only a lost connection is tried again.
func (s *Subscriber) declare(ctx context.Context, topic string) (*queue, error) {
	c := s.cfg
	q := &queue{cfg: c, logger: s.logger, durable: c.Queue.Durable, autoDelete: c.Queue.AutoDelete, exclusive: c.Queue.Exclusive}
	q.params = wamqp.BuildTopologyParams{
		Topic: topic, QueueName: c.Queue.GenerateName(topic), ExchangeName: c.Exchange.GenerateName(topic), RoutingKey: c.QueueBind.GenerateRoutingKey(topic),
	}
	if q.name() == "" {
		return nil, errors.New("field Queue.GenerateName gives no name: give the queue one")
	}
	if err := cmp.Or(wire.CheckShort("the queue's name", q.name()), wire.CheckShort("the exchange's name", q.params.ExchangeName),
		wire.CheckShort("the binding's key", q.params.RoutingKey)); err != nil {
		return nil, err
	}
	for {
		conn, err := s.link.link.Conn(ctx)
		if err != nil {
			return nil, err
		}
		if err = q.build(conn, q.logger); err == nil && q.hasOwnBuilder() {
			err = q.probe(conn)
		}
		if err == nil {
			q.builtOn = conn
			return q, nil
		}
		if e, ok := errtype.As[*amqp.Error](err); !conn.IsClosed() || ok && e.Server && e.Code != amqp.ConnectionForced || !backoff.Sleep(ctx, backoff.Pause) {
			return nil, err
		}
	}
}

func (q *queue) name() string { return q.params.QueueName }

func (q *queue) has(argument string) bool { return q.cfg.Queue.Arguments[argument] != nil }

// consumerTimeout is 0 unless the arguments give a lower one than the default. RabbitMQ 3.10 would ignore a higher one.
func (q *queue) consumerTimeout() time.Duration {
	ms, err := strconv.ParseInt(wire.Text(q.cfg.Queue.Arguments[argConsumerTimeout]), 10, 64)
	if err != nil || ms <= 0 || ms >= wire.ConsumerTimeout.Milliseconds() {
		return 0
	}
	return time.Duration(ms) * time.Millisecond
}

func (q *queue) hasOwnBuilder() bool {
	_, usual := q.cfg.TopologyBuilder.(*wamqp.DefaultTopologyBuilder)
	return !usual
}

// endsWithConsumer reports whether the queue and its messages go when the process does.
func (q *queue) endsWithConsumer() bool { return q.autoDelete || q.exclusive }

// mayEnd reports whether the broker will delete the queue by itself, some day.
func (q *queue) mayEnd() bool { return !q.durable || q.has(argExpires) }

// routes reports whether the config's binding may have brought msg.
func (q *queue) routes(msg *message.Message) bool {
	key := msg.Metadata[millrace.MetadataRoutingKey]
	switch {
	case msg.Metadata[millrace.MetadataExchange] != q.params.ExchangeName:
		return false
	case q.cfg.Exchange.Type == amqp.ExchangeTopic:
		return wire.MatchTopic(q.params.RoutingKey, key)
	default:
		return q.cfg.Exchange.Type != amqp.ExchangeDirect || key == q.params.RoutingKey
	}
}

func (q *queue) build(conn *link.Conn, logger watermill.LoggerAdapter) error {
	channel, err := conn.Channel()
	if err != nil {
		return fmt.Errorf("opening a channel for queue %q: %w", q.name(), err)
	}
	defer channel.Close()
	defer q.watchEffects(conn)()
	if err := protect("TopologyBuilder", func() error { return q.cfg.TopologyBuilder.BuildTopology(channel, q.params, q.cfg, logger) }); err != nil {
		return fmt.Errorf("declaring queue %q as the config says: %w", q.name(), err)
	}
	return nil
}

// probe finds out how long the queue lasts. AMQP has no way to ask, but the broker names what
// differs when a queue is declared again.
func (q *queue) probe(conn *link.Conn) error {
	try := func(declare func(*amqp.Channel) (amqp.Queue, error)) error {
		channel, err := conn.Channel()
		if err != nil {
			return err
		}
		defer channel.Close()
		_, err = declare(channel)
		return err
	}
	if err := try(func(c *amqp.Channel) (amqp.Queue, error) {
		return c.QueueDeclarePassive(q.name(), true, false, false, false, nil)
	}); err != nil {
		return fmt.Errorf("looking for queue %q, after the config's TopologyBuilder: %w", q.name(), err)
	}
	// RabbitMQ 4.3 closes the connection when it is asked for a transient queue.
	durable, autoDelete, exclusive := true, q.autoDelete, q.exclusive
	for range 4 {
		err := try(func(c *amqp.Channel) (amqp.Queue, error) {
			return c.QueueDeclare(q.name(), durable, autoDelete, exclusive, false, q.cfg.Queue.Arguments)
		})
		switch e, refused := errtype.As[*amqp.Error](err); {
		case err != nil && conn.IsClosed():
			return err
		case refused && e.Code == amqp.ResourceLocked:
			exclusive = !exclusive
		case refused && strings.Contains(e.Reason, "inequivalent arg 'durable'"):
			durable = !durable
		case refused && strings.Contains(e.Reason, "inequivalent arg 'auto_delete'"):
			autoDelete = !autoDelete
		case err == nil || refused && strings.Contains(e.Reason, "inequivalent arg"): // it compares those first
			q.durable, q.autoDelete, q.exclusive = durable, autoDelete, exclusive
			return nil
		default: // the account may not declare, so the config's word stands
			return nil
		}
	}
	return nil
}
