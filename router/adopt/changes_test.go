package adopt_test

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
)

// builderWith is a service's own, which gives the queue arguments that the config does not show.
type builderWith struct {
	wamqp.DefaultTopologyBuilder
	arguments amqp.Table
}

func (b *builderWith) BuildTopology(ch *amqp.Channel, params wamqp.BuildTopologyParams, cfg wamqp.Config, logger watermill.LoggerAdapter) error {
	cfg.Queue.Arguments = b.arguments
	return b.DefaultTopologyBuilder.BuildTopology(ch, params, cfg, logger)
}

func TestTheConfigsBindingComesBackWithItsExchange(t *testing.T) {
	t.Parallel()
	for name, builder := range map[string]wamqp.TopologyBuilder{"the default builder": &wamqp.DefaultTopologyBuilder{}, "its own": &builderWith{}} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.cfg = wamqp.NewDurablePubSubConfig(s.node.URL(), wamqp.GenerateQueueNameTopicName)
			s.cfg.TopologyBuilder = builder
			s.start(succeed)
			ch := s.node.Channel(t)
			must(t, ch.ExchangeDelete(s.topic, false, false))
			must(t, ch.ExchangeDeclare(s.topic, "fanout", true, false, false, false, nil))
			testbroker.Eventually(t, "a message", func() bool {
				must(t, ch.PublishWithContext(context.Background(), s.topic, "", false, false, amqp.Publishing{}))
				return s.calls.Len() > 0
			})
		})
	}
}

func TestAStreamFromTheServicesOwnBuilderIsRefused(t *testing.T) {
	s := newService(t)
	s.cfg.TopologyBuilder = &builderWith{arguments: amqp.Table{"x-queue-type": "stream"}}
	if _, err := s.subscriber().Subscribe(t.Context(), s.topic); err == nil || !strings.Contains(err.Error(), "use a quorum or classic queue") {
		t.Errorf("got %v", err)
	}
}

func TestALimitThatTheConfigDoesNotShowDeletesNothing(t *testing.T) {
	s := newService(t)
	s.cfg.TopologyBuilder = &builderWith{arguments: amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": 2}}
	must(t, s.subscriber().SubscribeInitialize(s.topic))
	s.send("m")
	d, _, err := s.node.Channel(t).Get(s.queue(), false)
	must(t, err)
	must(t, d.Reject(true))
	s.start(succeed)
	_, failure := s.deadLetter()
	equal(t, "reason", failure.Reason, millrace.ReasonDeliveryLimit)
}

func TestAnExclusiveConsumerThatAQuorumQueueIgnoresIsNamed(t *testing.T) {
	s := newService(t)
	s.cfg.Consume.Exclusive, s.cfg.Queue.Arguments = true, amqp.Table{"x-queue-type": "quorum"}
	s.start(succeed)
	says(t, s.events.Wait(t, millrace.EventHazard, 1)[0].Err, "Consume.Exclusive")
}

func TestAMessageThatIsTooLargeToParkStopsNoOther(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t)
	s := serviceOn(t, node, testbroker.Name(t))
	must(t, s.subscriber().SubscribeInitialize(s.topic))
	node.Publish(t, "", s.queue(), amqp.Publishing{Headers: amqp.Table{"_watermill_message_uuid": "bad"}, Body: bytes.Repeat([]byte("x"), 8192)})
	node.SetMaxMessageSize(t, 4096)
	s.send("good")
	s.start(flaky)
	same(t, "calls", s.calls.Wait(t, 4), "bad", "bad", "bad", "good")
	if !slices.ContainsFunc(s.events.Of(millrace.EventHazard), func(e millrace.Event) bool { return strings.Contains(e.Err.Error(), "max_message_size") }) {
		t.Error("no hazard names the setting")
	}
	s.stop()
	node.WaitDepth(t, s.queue(), 1)
}
