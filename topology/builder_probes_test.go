package topology_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

func TestBuilderRefusesAStream(t *testing.T) {
	q := queue{Name: testbroker.Name(t), Retry: noRetries}
	must(t, declare(t, q))
	_, err := testbroker.Shared(t).Channel(t).QueueDelete(q.Name, false, false, false)
	must(t, err)
	declareByHand(t, q.Name, amqp091.Table{"x-queue-type": "stream"})
	for _, q.Declare = range []topology.DeclareMode{topology.Everything, topology.VerifyOnly} {
		wantText(t, initialize(t, pubSubConfig(t, q), q.Name), "use a quorum or classic queue")
	}
}

func TestBuilderBindsToAnExchangeWithOtherSettings(t *testing.T) {
	node, exchange := testbroker.Shared(t), testbroker.Name(t)
	must(t, node.Channel(t).ExchangeDeclare(exchange, "topic", false, true, false, false, nil))
	q := queue{Name: testbroker.Name(t), Retry: noRetries, Bindings: []binding{{Exchange: exchange, Key: "#"}}}
	must(t, initialize(t, pubSubConfig(t, q), q.Name))
	node.Publish(t, exchange, "k", body("m"))
}

func TestBehindABuilderTheStackParksWhatADeliveryLimitWouldDelete(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Declare = topology.SideQueuesOnly
	cfg := pubSubConfig(t, rig.Queue)
	cfg.Queue.Arguments = amqp091.Table{"x-queue-type": "quorum", "x-delivery-limit": 4}
	must(t, initialize(t, cfg, rig.Queue.Name))
	rig.Send("m")
	for ch, n := rig.Node.Channel(t), 0; n < 3; n++ {
		must(t, get(t, ch, rig.Queue.Name).Reject(true))
	}

	stack, err := middleware.Stack(middleware.Config{Queue: rig.Queue, Publisher: rig.Publisher(), Logger: testrig.Quiet()})
	must(t, err)
	r := message.NewDefaultRouter(nil)
	r.AddNoPublisherHandler("h", rig.Queue.Name, newSubscriber(t, cfg, watermill.NopLogger{}), func(*message.Message) error { return nil }).AddMiddleware(stack...)
	testrig.RunWatermill(t, r)
	if _, failure := rig.DeadLetter(); failure.Reason != millrace.ReasonDeliveryLimit {
		t.Errorf("%+v", failure)
	}
}
