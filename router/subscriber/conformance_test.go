package subscriber_test

import (
	"context"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/ThreeDotsLabs/watermill/pubsub/tests"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router/subscriber"
	"github.com/millrace-go/millrace/topology"
)

// group subscribes to its own queue, whatever the topic.
type group struct {
	*subscriber.Subscriber
	queue string
}

func (g group) Subscribe(ctx context.Context, _ string) (<-chan *message.Message, error) {
	return g.Subscriber.Subscribe(ctx, g.queue)
}

func (g group) SubscribeInitialize(string) error { return g.Subscriber.SubscribeInitialize(g.queue) }

func passWatermillsSuite(t *testing.T, node *testbroker.Node, features tests.Features) {
	conn := millrace.Connection{URLs: []string{node.URL()}}
	open := func(t *testing.T, exchange string, queues ...topology.Queue) (*publisher.Publisher, *subscriber.Subscriber) {
		pub, err := publisher.New(publisher.Config{Connection: conn, Exchange: exchange, Logger: testrig.Quiet()})
		must(t, err)
		sub, err := subscriber.New(subscriber.Config{
			Connection: conn, Queues: queues, Logger: testrig.Quiet(),
			Workers: 1, Prefetch: 20, NackDelay: time.Millisecond, DrainTimeout: 200 * time.Millisecond,
		})
		must(t, err)
		t.Cleanup(func() { pub.Close(); sub.Close() })
		return pub, sub
	}
	features.ConsumerGroups, features.Persistent = true, true
	features.GuaranteedOrder, features.GuaranteedOrderWithSingleSubscriber = true, true
	tests.TestPubSub(t, features,
		func(t *testing.T) (message.Publisher, message.Subscriber) { return open(t, "") },
		func(t *testing.T, name string) (message.Publisher, message.Subscriber) {
			pub, sub := open(t, "groups", topology.Queue{Name: name, Bindings: []topology.Binding{{Exchange: "groups", Key: "#"}}})
			return pub, group{sub, name}
		})
}

func TestWatermillsSuite(t *testing.T) {
	passWatermillsSuite(t, testbroker.Shared(t), tests.Features{ForceShort: true})
}
