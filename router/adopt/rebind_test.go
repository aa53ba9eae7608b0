package adopt_test

import (
	"errors"
	"testing"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
)

// purger starts with an empty queue, as a cache's consumer may.
type purger struct{ wamqp.DefaultTopologyBuilder }

func (p *purger) BuildTopology(channel *amqp.Channel, params wamqp.BuildTopologyParams, cfg wamqp.Config, logger watermill.LoggerAdapter) error {
	err := p.DefaultTopologyBuilder.BuildTopology(channel, params, cfg, logger)
	_, failure := channel.QueuePurge(params.QueueName, false)
	return errors.Join(err, failure)
}

func TestABuilderThatPurgesIsNotRunAgainToRestoreABinding(t *testing.T) {
	s := newService(t)
	s.cfg = presets["durable pubsub"](s.node.URL(), "")
	s.cfg.TopologyBuilder, s.cfg.Queue.Arguments = &purger{}, amqp.Table{"x-queue-type": "classic"} // a default type would be a hazard too
	gate := testrig.NewGate(t)
	s.start(gate.Handle)
	s.send("a", "b", "c")
	gate.Started.Wait(t, 1)

	channel := s.node.Channel(t)
	must(t, channel.ExchangeDelete(s.topic, false, false))
	s.events.Wait(t, millrace.EventHazard, 1)
	must(t, channel.ExchangeDeclare(s.topic, "fanout", true, false, false, false, nil))
	s.events.Wait(t, millrace.EventHazardGone, 1)
	s.send("d")
	gate.Open()
	same(t, "calls", s.calls.Wait(t, 4), "a", "b", "c", "d")
}
