package adopt_test

import (
	"context"
	"testing"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/ThreeDotsLabs/watermill/pubsub/tests"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router/adopt"
)

// durablePresets make the config of a consumer group.
var durablePresets = map[string]func(url, group string) wamqp.Config{
	"queue": func(url, _ string) wamqp.Config { return wamqp.NewDurableQueueConfig(url) },
	"pubsub": func(url, group string) wamqp.Config {
		return wamqp.NewDurablePubSubConfig(url, wamqp.GenerateQueueNameTopicNameWithSuffix(group))
	},
	"topic": func(url, group string) wamqp.Config {
		cfg := wamqp.NewDurableTopicConfig(url, "suite", "")
		cfg.Queue.GenerateName = wamqp.GenerateQueueNameTopicNameWithSuffix(group) // the suite's topics may not share one
		return cfg
	},
}

func passWatermillsSuite(t *testing.T, features tests.Features) {
	t.Parallel()
	for name, preset := range durablePresets {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url := testbroker.Shared(t).URL()
			open := func(t *testing.T, group string) (message.Publisher, message.Subscriber) {
				kit, err := adopt.New(adopt.Config{Logger: testrig.Quiet()})
				must(t, err)
				t.Cleanup(func() { _ = kit.Close() })
				pub, err := kit.Publisher(preset(url, group), nil)
				must(t, err)
				sub, err := kit.Subscriber(preset(url, group), nil)
				must(t, err)
				return pub, sub
			}
			features := features
			features.ConsumerGroups, features.Persistent = name != "queue", true
			features.GuaranteedOrder, features.GuaranteedOrderWithSingleSubscriber = true, true
			tests.TestPubSub(t, features, func(t *testing.T) (message.Publisher, message.Subscriber) { return open(t, "test") }, open)
		})
	}
}

func TestWatermillsSuite(t *testing.T) { passWatermillsSuite(t, tests.Features{ForceShort: true}) }

func TestWithoutARouterANackMeansOnlyAgain(t *testing.T) {
	s := newService(t)
	ctx, cancel := context.WithCancel(t.Context())
	msgs, err := s.subscriber().Subscribe(ctx, s.topic)
	must(t, err)
	s.send("a")
	for range 6 {
		testrig.Await(t, "the message", msgs).Nack()
	}
	unsettled := testrig.Await(t, "the message", msgs)
	cancel()
	equal(t, "the channel's end", testrig.Await(t, "the channel's end", msgs), nil)
	testrig.Await(t, "its context's end", unsettled.Context().Done())
	s.node.WaitDepth(t, s.topic, 1)
	same(t, "queues", s.exists(), "Q")
}
