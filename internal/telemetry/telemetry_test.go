package telemetry_test

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/ThreeDotsLabs/watermill/pubsub/gochannel"
	"go.opentelemetry.io/otel/baggage"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
)

var errFlaky = errors.New("flaky")

func failOnce() message.NoPublishHandlerFunc {
	var failed atomic.Bool
	return func(*message.Message) error {
		if failed.Swap(true) {
			return nil
		}
		return errFlaky
	}
}

func TestOneTraceCoversTheCallerEveryAttemptAndTheParking(t *testing.T) {
	rig, s := observedRig(t)
	var tenants testrig.Log[string]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		_, span := s.TracerProvider.Tracer("test").Start(msg.Context(), "query")
		defer span.End()
		if tenants.Add(baggage.FromContext(msg.Context()).Member("tenant").Value()) == 2 {
			panic("boom")
		}
		return millrace.Categorize(errFlaky, millrace.CategoryExternal)
	})
	testrig.Must(t, s.send(r.Publisher(), rig.Queue.Name, "order"))

	sameTree(t, s.tree(rig.Queue.Name, 11), `
caller [internal]
  send Q [producer]
    process Q [consumer 1 external retried "flaky" linked]
      query [internal]
      send Q.retry.50ms [producer]
    process Q [consumer 2 unknown retried "panic: bo" linked]
      query [internal]
      send Q.retry.50ms [producer]
    process Q [consumer 3 external parked exhausted "flaky" linked]
      query [internal]
      send Q.dlq [producer]`)
	if got := tenants.All(); !slices.Equal(got, []string{"7", "7", "7"}) {
		t.Errorf("baggage: %q", got)
	}
	s.await(4, "messaging.client.sent.messages", "rabbitmq", "send")
	s.await(4, "messaging.client.operation.duration")
	s.await(3, "messaging.client.consumed.messages", rig.Queue.Name)
	s.await(2, "messaging.process.duration", "external")
	s.await(2, "millrace.outcomes", "retried")
	s.await(1, "millrace.outcomes", "parked", "exhausted", "external")
	s.await(1, "millrace.panics")
	s.await(1, "millrace.queue.depth", rig.DLQ(), "dead-letter")
}

func TestAttemptsAtAMessageWithoutAContextShareATraceToo(t *testing.T) {
	rig, s := observedRig(t)
	rig.Start(router.Consumer{}, failOnce())
	rig.Send("order")
	sameTree(t, s.tree(rig.Queue.Name, 3), `
process Q [consumer 1 unknown retried "flaky"]
  send Q.retry.50ms [producer]
    process Q [consumer 2 acked linked]`)
}

func TestWithLinksOnlyEachAttemptHasItsOwnTrace(t *testing.T) {
	rig, s := observedRig(t)
	rig.Config.Telemetry.LinksOnly = true
	r := rig.Start(router.Consumer{}, failOnce())
	testrig.Must(t, s.send(r.Publisher(), rig.Queue.Name, "order"))
	sameTree(t, s.tree(rig.Queue.Name, 5), `
caller [internal]
  send Q [producer]
process Q [consumer 1 unknown retried "flaky" linked]
  send Q.retry.50ms [producer linked]
process Q [consumer 2 acked linked]`)
}

func TestAReplayLinksToTheOriginalAndIsCounted(t *testing.T) {
	rig, s := observedRig(t)
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		if msg.Metadata[millrace.HeaderReplayCount] == "" {
			return millrace.Permanent(errFlaky)
		}
		return nil
	})
	testrig.Must(t, s.send(r.Publisher(), rig.Queue.Name, "order"))
	dead, _ := rig.DeadLetter()
	dead.Metadata[millrace.HeaderReplayCount] = "1"
	replay, err := millrace.Marshaler{}.Marshal(dead)
	testrig.Must(t, err)
	rig.Publish(replay)

	sameTree(t, s.tree(rig.Queue.Name, 5), `
caller [internal]
  send Q [producer]
    process Q [consumer 1 unknown parked permanent "flaky" linked]
      send Q.dlq [producer]
process Q [consumer 1 acked linked]`)
	s.await(1, "millrace.replays")
}

func TestSuccessesDuplicatesTimeoutsAndTheBreakerAreCounted(t *testing.T) {
	rig, s := observedRig(t)
	busy := make(chan struct{})
	c := router.Consumer{Workers: 3, Dedup: &middleware.DedupConfig{}, Breaker: &middleware.BreakerConfig{Threshold: 1}}
	r := rig.Start(c, func(msg *message.Message) error {
		if <-busy; msg.UUID == "slow" {
			return millrace.ErrTimeout
		}
		return nil
	})
	rig.Send("a", "b")
	s.await(2, "millrace.workers.busy")
	s.await(3, "millrace.workers.limit")
	close(busy)
	rig.Send("a")

	s.await(2, "millrace.outcomes", "acked")
	s.await(1, "millrace.outcomes", "duplicate")
	s.await(1, "millrace.dedup.lookups", "hit")
	s.await(2, "millrace.dedup.lookups", "miss")
	rig.Send("slow")
	s.await(1, "millrace.timeouts")
	s.await(2, "millrace.breaker.state")
	testrig.Must(t, r.Close())
	if _, series := s.value("millrace.connections"); series != 0 {
		t.Error("a closed router is still observed")
	}
}

func TestAnOutageShowsInTheMetrics(t *testing.T) {
	rig, s := observedRig(t)
	proxy := rig.Proxy()
	r := rig.Start(router.Consumer{}, func(*message.Message) error { return nil })
	s.await(2, "millrace.connections", "connected")
	s.await(1, "millrace.consuming")

	proxy.Down()
	s.await(2, "millrace.connections", "disconnected")
	s.await(0, "millrace.consuming")
	r.Publisher().PublishAsync(rig.Queue.Name, message.NewMessage("order", nil))
	s.await(1, "millrace.buffer.messages")

	proxy.Up()
	s.await(2, "millrace.reconnects")
	s.await(1, "millrace.recovery.duration", rig.Queue.Name)
	s.await(0, "millrace.buffer.messages")
	s.await(1, "millrace.outcomes", "acked")
	s.await(1, "messaging.client.sent.messages")
}

func TestNoSeriesGrowsWithIDsKeysOrErrors(t *testing.T) {
	rig, s := observedRig(t)
	rig.Queue.Retry.Attempts = 1
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error { return fmt.Errorf("order %s", msg.UUID) })
	for _, id := range testrig.Numbers(rig.Queue.Name, 300) {
		keyed := message.NewMessage(id, nil)
		keyed.Metadata[millrace.MetadataExchange] = "amq.topic"
		r.Publisher().PublishAsync(id, keyed)
		r.Publisher().PublishAsync(id, message.NewMessage(id, nil))
	}
	rig.Send(testrig.Numbers("", 50)...)

	s.await(600, "messaging.client.sent.messages", "unroutable")
	s.await(50, "millrace.outcomes")
	_, sent := s.value("messaging.client.sent.messages")
	if _, outcomes := s.value("millrace.outcomes"); sent > 102 || outcomes != 1 {
		t.Errorf("%d series of sends, %d of outcomes", sent, outcomes)
	}
}

func TestTheMiddlewareAndTheDecoratorWorkOnAnyPubSub(t *testing.T) {
	s, channel := newSDK(t), gochannel.NewGoChannel(gochannel.Config{}, nil)
	pub, err := publisher.Observe(s.Telemetry)(channel)
	testrig.Must(t, err)
	observe, err := middleware.Observe(middleware.Config{Telemetry: s.Telemetry})
	testrig.Must(t, err)
	r := message.NewDefaultRouter(nil)
	r.AddNoPublisherHandler("h", "orders", channel, failOnce()).AddMiddleware(observe)
	go r.Run(t.Context()) //nolint:errcheck // a failure shows as a missing span
	defer r.Close()
	<-r.Running()
	testrig.Must(t, s.send(pub, "orders", "order"))

	sameTree(t, s.tree("orders", 4), `
caller [internal]
  send Q [producer]
    process Q [consumer 1 unknown returned "flaky" linked]
    process Q [consumer 1 acked linked]`)
	s.await(2, "messaging.client.consumed.messages", "gochannel")
	s.await(1, "messaging.client.sent.messages", "gochannel")
}
