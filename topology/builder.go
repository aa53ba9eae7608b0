package topology

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/caller"
	"github.com/millrace-go/millrace/internal/wire"
)

// Builder returns a topology builder for watermill-amqp's own subscriber. It
// wraps inner, or watermill-amqp's default builder if inner is nil.
//
// When the subscriber's queue name is the Name of one of queues, that queue's
// Declare field decides what happens:
//
//   - [SideQueuesOnly]: inner runs as before, and the side queues are added.
//   - [Everything]: the Queue is declared in place of the config's Queue section,
//     and bound to the exchange that the config asks for. Of inner, only
//     ExchangeDeclare is called.
//   - [VerifyOnly]: the layout and the config's exchange are checked, and inner
//     is not called.
//
// Other queues, and the exchanges of publishers, go to inner untouched. The
// suspects and notes queues are left out, as only Millrace's subscriber uses them.
//
// Subscribe fails if a Queue is invalid, is named after the topic instead of the queue,
// deletes itself or is a stream, or if the config would lose a retried message or loop on it.
// To find out what exists on the broker, it may open a second connection for a moment.
func Builder(inner wamqp.TopologyBuilder, queues ...Queue) wamqp.TopologyBuilder {
	if inner == nil {
		inner = &wamqp.DefaultTopologyBuilder{}
	}
	plans, err := planAll(queues)
	b := &builder{inner: inner, layouts: make(map[string]*layout, len(queues)), invalid: err}
	for i, q := range queues {
		if _, ok := b.layouts[q.Name]; ok {
			b.invalid = errors.Join(b.invalid, fmt.Errorf("topology: queue %q is given to Builder twice: give it once", q.Name))
		}
		adoption.Built.Expect(q.Name)
		plan := plans[i]
		plan.Queues = slices.DeleteFunc(plan.Queues, func(p PlannedQueue) bool { return p.Role == RoleSuspects || p.Role == RoleNotes })
		b.layouts[q.Name] = &layout{queue: q.WithDefaults(), plan: plan}
	}
	return b
}

type builder struct {
	inner   wamqp.TopologyBuilder
	layouts map[string]*layout

	// invalid fails every subscription, not only that of the queue at fault,
	// whose name may be the very mistake.
	invalid error
}

type layout struct {
	queue   Queue
	plan    Plan
	warning sync.Once
	fitted  atomic.Pointer[Plan] // to what was last found on the broker
}

// ExchangeDeclare is all that watermill-amqp's publisher calls.
func (b *builder) ExchangeDeclare(ch *amqp091.Channel, name string, config wamqp.Config) error {
	return b.inner.ExchangeDeclare(ch, name, config)
}

func (b *builder) BuildTopology(ch *amqp091.Channel, params wamqp.BuildTopologyParams, config wamqp.Config, logger watermill.LoggerAdapter) error {
	if b.invalid != nil {
		return b.invalid
	}
	// Of builders that wrap each other, the outermost counts. A reconnection does not.
	if outer, ours := config.TopologyBuilder.(*builder); (!ours || outer == b) && caller.Is(caller.AMQPSubscribing) {
		adoption.Built.Add(params.Topic, params.QueueName)
	}
	l, ok := b.layouts[params.QueueName]
	if !ok {
		if err := b.checkMisnamed(ch, params); err != nil {
			return err
		}
		return b.inner.BuildTopology(ch, params, config, logger)
	}
	if err := checkSubscriber(l.queue, config); err != nil {
		return err
	}

	mode := l.queue.Declare
	if mode == SideQueuesOnly {
		if err := b.inner.BuildTopology(ch, params, config, logger); err != nil {
			return err
		}
	}
	d := &declarer{channel: ch}
	if err := l.apply(d, config, logger); err != nil {
		return err
	}

	switch {
	case params.ExchangeName == "" || mode == SideQueuesOnly:
		return nil
	case mode == VerifyOnly:
		return d.check(resource{exchangeResource, params.ExchangeName}, mode)
	default:
		return b.bindAsConfigured(d, params, config)
	}
}

func (l *layout) apply(d *declarer, config wamqp.Config, logger watermill.LoggerAdapter) error {
	mode := l.queue.Declare
	if _, again := logger.(adoption.Rebinding); again && l.fitted.Load() != nil {
		return d.apply(*l.fitted.Load(), mode)
	}
	probes := newProber(l.queue, config.Connection)
	defer probes.close()
	plan, err := probes.fit(l.plan, mode)
	if err == nil {
		err = d.apply(plan, mode)
	}
	if err != nil {
		return err
	}
	if l.fitted.Store(&plan); probes.noteLimit(l.queue, config) || mode != Everything {
		l.warning.Do(func() { warnOfBrokerLimits(logger, config.Connection, l.queue.Name) })
	}
	return nil
}

// bindAsConfigured does what the default builder does after declaring its queue.
func (b *builder) bindAsConfigured(d *declarer, params wamqp.BuildTopologyParams, config wamqp.Config) error {
	exchange := resource{exchangeResource, params.ExchangeName}
	if err := b.inner.ExchangeDeclare(d.channel, exchange.name, config); err != nil {
		if conflict := asConflict(exchange, err); conflict != nil {
			conflict.Fix = "make the Exchange section of watermill-amqp's config agree with it, and with any Binding that names it"
			return conflict
		}
		return explain("declaring "+exchange.String(), "configure on it", err)
	}
	return d.bindOne(PlannedBinding{
		Exchange:  exchange.name,
		Queue:     params.QueueName,
		Key:       params.RoutingKey,
		Arguments: config.QueueBind.Arguments,
	})
}

// warnOfBrokerLimits logs at Info, since Watermill's logger has no level for warnings.
func warnOfBrokerLimits(logger watermill.LoggerAdapter, c wamqp.ConnectionConfig, queue string) {
	uri, _ := amqp091.ParseURI(c.AmqpURI) // with a connection of the service's own there may be none
	if c.AmqpURI == "" {
		uri.Vhost = ""
	}
	if c.AmqpConfig != nil && c.AmqpConfig.Vhost != "" {
		uri.Vhost = c.AmqpConfig.Vhost
	}
	logger.Info("Warning: "+wire.BrokerLimitsWarning, watermill.LogFields{"queue": queue, "policy": wire.DeliveryLimitPolicy(uri.Vhost, queue)})
}
