package middleware_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"
	"github.com/ThreeDotsLabs/watermill/pubsub/gochannel"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

func TestStackParksBesideWatermillsMiddlewares(t *testing.T) {
	for failing, handle := range map[string]message.HandlerFunc{
		"an error":  returning(errBoom),
		"a panic":   noOutput(func(*message.Message) error { panic("oops") }),
		"a timeout": noOutput(func(msg *message.Message) error { <-msg.Context().Done(); return msg.Context().Err() }),
	} {
		for _, name := range theirNames {
			// Position 0 is outside the stack, and 6 inside.
			for position := range 7 {
				timedCase(t, fmt.Sprint(failing, " ", name, " at ", position), func(t *testing.T, w *world) {
					stack, err := middleware.Stack(w.config)
					must(t, err)
					w.run(chain(watermills(name)(chain(handle, stack[position:]...)), stack[:position]...), order("a"))
					same(t, "offers", w.offers.All(), retry1, retry10, dlq)
					_, failure := w.parked()
					equal(t, "attempts", failure.Attempts, 3)
					if failing == "a panic" {
						contains(t, failure.Stack, "watermill_test.go")
					}
				})
			}
		}
	}
}

func TestCorrelationIDInsideTheStackReachesTheOutput(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Output = &middleware.OutputConfig{Publisher: w, Topic: results}
		w.refuseFor(time.Second, results)
		w.run(w.wrap(wmiddleware.CorrelationID(withOutput)), orderWith(amqp.Table{wmiddleware.CorrelationIDMetadataKey: "c"}))
		equal(t, "correlation id", wmiddleware.MessageCorrelationID(w.published()[0]), "c")
	})
}

type seenKeys map[string]bool

func (s seenKeys) IsDuplicate(_ context.Context, key string) (bool, error) {
	seen := s[key]
	s[key] = true
	return seen, nil
}

// The manual warns of these two.
func TestInstantAckAndDeduplicatorAreUnsafe(t *testing.T) {
	timedCase(t, "InstantAck", func(t *testing.T, w *world) {
		w.refuseFor(time.Hour)
		msg := read(order("a"))
		_, err := wmiddleware.InstantAck(w.wrap(returning(errBoom)))(msg)
		equal(t, "acked, though no copy was taken", err != nil && !msg.Nack(), true)
	})
	timedCase(t, "Deduplicator", func(t *testing.T, w *world) {
		dedup := &wmiddleware.Deduplicator{Repository: seenKeys{}}
		w.run(w.wrap(dedup.Middleware(returning(errBoom))), order("a"))
		same(t, "retried, and then neither handled nor parked", w.offers.All(), retry1)
	})
}

// startRouter runs handle inside the stack, on a Watermill router that ends with the test.
func startRouter(t *testing.T, c middleware.Config, sub message.Subscriber, handle message.NoPublishHandlerFunc) *message.Router {
	t.Helper()
	router, err := message.NewRouter(message.RouterConfig{}, watermill.NopLogger{})
	must(t, err)
	stack, err := middleware.Stack(c)
	must(t, err)
	router.AddNoPublisherHandler("charge", c.Queue.Name, sub, handle).AddMiddleware(stack...)
	testrig.RunWatermill(t, router)
	return router
}

// passingContextsOn delivers each message with the context that it was published
// with, as GoChannel's PreserveContext does from Watermill 1.5 on.
func passingContextsOn(t *testing.T, channel *gochannel.GoChannel) (message.Publisher, message.Subscriber) {
	var contexts sync.Map
	pub, err := message.MessageTransformPublisherDecorator(func(msg *message.Message) { contexts.Store(msg.UUID, msg.Context()) })(channel)
	must(t, err)
	sub, err := message.MessageTransformSubscriberDecorator(func(msg *message.Message) {
		ctx, _ := contexts.Load(msg.UUID)
		msg.SetContext(ctx.(context.Context))
	})(channel)
	must(t, err)
	return pub, sub
}

func TestStackWorksOnAnotherPubSub(t *testing.T) {
	for name, c := range map[string]struct {
		contexts bool
		delay    time.Duration
		calls    []int
		cause    string
	}{
		"without a delay":         {false, 0, []int{1, 2, 3}, "boom"},
		"that passes contexts on": {true, 0, []int{1, 2, 3}, "boom"},
		"with a delay":            {false, 10 * time.Millisecond, []int{1, 2, 3}, "boom"},
	} {
		t.Run(name, func(t *testing.T) {
			channel := gochannel.NewGoChannel(gochannel.Config{}, watermill.NopLogger{})
			pub, sub := message.Publisher(channel), message.Subscriber(channel)
			if c.contexts {
				pub, sub = passingContextsOn(t, channel)
			}
			dead, err := channel.Subscribe(t.Context(), dlq)
			must(t, err)
			var calls testrig.Log[int]
			startRouter(t, middleware.Config{
				Queue:     topology.Queue{Name: "orders", Retry: topology.Retry{Attempts: 3, Delays: []time.Duration{c.delay}}},
				Publisher: middleware.Adapt(pub), Dedup: &middleware.DedupConfig{},
			}, sub, func(msg *message.Message) error {
				calls.Add(middleware.Attempt(msg))
				return errBoom
			})
			must(t, pub.Publish("orders", message.NewMessage("a", nil)))

			select {
			case msg := <-dead:
				msg.Ack()
				failure, _ := millrace.FailureOf(msg)
				contains(t, failure.Error, c.cause)
				equal(t, "handler", failure.Handler, "charge")
			case <-time.After(10 * time.Second):
				t.Error("nothing was parked")
			}
			same(t, "attempts", calls.All(), c.calls...)
		})
	}
}

// A decorated watermill-amqp subscriber looks like this one: it has another name,
// and its messages do not come from Millrace's marshaler.
func TestUnknownSubscribersMessageStaysOutOfTheRetryQueues(t *testing.T) {
	w, pubSub := newWorld(t), gochannel.NewGoChannel(gochannel.Config{}, watermill.NopLogger{})
	w.refuse = func(queue string) error { return map[bool]error{true: errBoom}[queue == dlq] }
	decorated, err := message.MessageTransformSubscriberDecorator(func(*message.Message) {})(pubSub)
	must(t, err)
	startRouter(t, w.config, decorated, fails)
	must(t, pubSub.Publish("orders", message.NewMessage("a", nil)))
	same(t, "offers", w.offers.Wait(t, 2), dlq, "orders")
}

type blockingPublisher struct{ message.Publisher }

func (blockingPublisher) Publish(_ string, msgs ...*message.Message) error {
	<-msgs[0].Context().Done()
	return msgs[0].Context().Err()
}

func TestAdaptedPublisherThatBlocksIsCancelledAndTheMessageKept(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Publisher = middleware.Adapt(blockingPublisher{})
		began := time.Now()
		equal(t, "acked", w.deliver(w.wrap(returning(errBoom)), read(order("a"))), false)
		equal(t, "time", time.Since(began).Truncate(time.Second), 30*time.Second)
	})
}
