package middleware_test

import (
	"fmt"
	"log/slog"
	"testing"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/subscriber"
	"github.com/millrace-go/millrace/topology"
)

// shop has two handlers, and one stack: that of shipping, the rig's queue.
type shop struct {
	*testrig.Rig
	t                 *testing.T
	refunds           string
	router            *message.Router
	stack             []message.HandlerMiddleware
	shipped, refunded testrig.Log[string]
	log               testrig.Lines
}

func newShop(t *testing.T) *shop {
	s := &shop{Rig: testrig.New(t), t: t, refunds: testbroker.Name(t), router: message.NewDefaultRouter(nil)}
	s.Queue.Declare = topology.SideQueuesOnly
	var err error
	s.stack, err = middleware.Stack(middleware.Config{
		Queue: s.Queue, Publisher: s.Publisher(), OnEvent: s.Events.Record, Logger: slog.New(slog.NewTextHandler(&s.log, nil)),
		Name: "shop", Dedup: &middleware.DedupConfig{},
	})
	must(t, err)
	return s
}

// subscriber consumes a queue: by its name, or with pubSub from any topic.
func (s *shop) subscriber(queue string, pubSub, built bool) message.Subscriber {
	cfg := wamqp.NewDurableQueueConfig(s.Node.URL())
	if pubSub {
		cfg = wamqp.NewDurablePubSubConfig(s.Node.URL(), wamqp.GenerateQueueNameConstant(queue))
	}
	if cfg.Marshaler = (millrace.Marshaler{}); built {
		cfg.TopologyBuilder = topology.Builder(cfg.TopologyBuilder, s.Queue)
	}
	sub, err := wamqp.NewSubscriber(cfg, watermill.NopLogger{})
	must(s.t, err)
	s.t.Cleanup(func() { _ = sub.Close() })
	return sub
}

// declareShipping makes that queue, as an earlier run of the service has.
func (s *shop) declareShipping() {
	_, err := s.Node.Channel(s.t).QueueDeclare(s.Queue.Name, true, false, false, false, nil)
	must(s.t, err)
}

func (s *shop) ship(msg *message.Message) error { s.shipped.Add(msg.UUID); return nil }

func (s *shop) refund(msg *message.Message) error { s.refunded.Add(msg.UUID); return errBoom }

func (s *shop) run() { testrig.RunWatermill(s.t, s.router) }

// wantKept checks that the refund is tried again where it is, and stays there.
func (s *shop) wantKept(shipped ...string) {
	s.t.Helper()
	s.refunded.Wait(s.t, 2)
	contains(s.t, s.Events.Of(millrace.EventHeld)[0].Err.Error(), "add each queue's own stack to its handler")
	must(s.t, s.router.Close())
	s.Node.WaitDepth(s.t, s.refunds, 1)
	same(s.t, "shipped", s.shipped.All(), shipped...)
	s.Events.WantNone(s.t, millrace.EventParked, millrace.EventDuplicate)
}

var refund = amqp.Publishing{MessageId: "refund"}

func TestAStackOnTheWholeRouterKeepsAnotherQueuesFailureWhereItIs(t *testing.T) {
	for name, c := range map[string]struct{ pubSub, oneTopic, bothBuilt bool }{
		"queues":                      {},
		"two topics":                  {pubSub: true, bothBuilt: true},
		"two topics, one Builder":     {pubSub: true},
		"one topic":                   {pubSub: true, oneTopic: true, bothBuilt: true},
		"one topic, with one Builder": {pubSub: true, oneTopic: true},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t)
			topic, shipped := s.refunds, []string{}
			if c.oneTopic {
				topic, shipped = s.Queue.Name, []string{"refund"}
				s.declareShipping()
			}
			s.router.AddMiddleware(s.stack...)
			s.router.AddNoPublisherHandler("ship", s.Queue.Name, s.subscriber(s.Queue.Name, c.pubSub, true), s.ship)
			s.router.AddNoPublisherHandler("refund", topic, s.subscriber(s.refunds, c.pubSub, c.bothBuilt), s.refund)
			if s.run(); c.pubSub {
				s.Node.Publish(t, topic, "", refund)
			} else {
				s.Node.Publish(t, "", topic, refund)
			}
			s.Events.Wait(t, millrace.EventHeld, 1)
			s.shipped.Wait(t, len(shipped))
			s.wantKept(shipped...)
		})
	}
}

func TestTheSameHoldsOnMillracesSubscriber(t *testing.T) {
	s := newShop(t)
	sub, err := subscriber.New(subscriber.Config{Connection: s.Config.Connection, Logger: testrig.Quiet()})
	must(t, err)
	defer sub.Close()
	s.router.AddNoPublisherHandler("refund", s.refunds, sub, s.refund).AddMiddleware(s.stack...)
	s.run()
	s.Node.Publish(t, "", s.refunds, refund)
	s.wantKept()
}

func TestAMisnamedQueueKeepsItsFailureAndSaysSo(t *testing.T) {
	s := newShop(t)
	s.router.AddNoPublisherHandler("refund", s.refunds+"-topic", s.subscriber(s.refunds, true, true), s.refund).AddMiddleware(s.stack...)
	s.run()
	s.Node.Publish(t, s.refunds+"-topic", "", refund)
	s.wantKept()
	contains(t, s.log.String(), s.refunds+`\"]`)
}

func TestWhereNothingShowsTheQueueNoRetryLeavesItsHandler(t *testing.T) {
	s := newShop(t)
	s.router.AddMiddleware(s.stack...)
	s.router.AddNoPublisherHandler("ship", s.Queue.Name, s.subscriber(s.Queue.Name, true, false), s.ship)
	s.router.AddNoPublisherHandler("refund", s.refunds, s.subscriber(s.refunds, true, false), s.refund)
	s.run()
	s.Declare()
	s.Node.Publish(t, s.refunds, "", refund)
	s.Events.Wait(t, millrace.EventRetried, 2)
	s.refunded.Wait(t, 3)
	same(t, "shipped", s.shipped.All())
	contains(t, s.log.String(), "give the queue to topology.Builder")
}

func TestHandlersOfOneQueueMayShareItsStack(t *testing.T) {
	s := newShop(t)
	s.router.AddMiddleware(s.stack...)
	for _, name := range []string{"first", "second"} {
		s.router.AddNoPublisherHandler(name, s.refunds, s.subscriber(s.Queue.Name, true, true), func(msg *message.Message) error {
			if middleware.Attempt(msg) > 1 && msg.Metadata["x-death"] == "" {
				t.Error("it did not wait in a retry queue")
			}
			return errBoom
		})
	}
	s.run()
	s.Node.Publish(t, s.refunds, "", refund)
	_, failure := s.DeadLetter()
	equal(t, "attempts", failure.Attempts, 3)
}

func TestATopicThatIsAnotherQueuesNameGetsNoRetry(t *testing.T) {
	s := newShop(t)
	s.Queue.Declare = topology.Everything
	s.Declare()
	s.router.AddNoPublisherHandler("refund", s.Queue.Name, s.subscriber(s.refunds, true, false), s.refund).AddMiddleware(s.stack...)
	s.run()
	s.Node.Publish(t, s.Queue.Name, "", refund)
	s.refunded.Wait(t, 3)
	equal(t, "messages in the other queue", s.Node.Depth(t, s.Queue.Name), 0)
}

func TestWithEveryQueuesStackOnTheRouterEachMessageGetsItsOwn(t *testing.T) {
	for _, layout := range []topology.RetryLayout{topology.RetryByCopy, topology.RetryInPlace} {
		for _, ownFirst := range []bool{true, false} {
			t.Run(fmt.Sprint(layout, ownFirst), func(t *testing.T) {
				s := newShop(t)
				queue := topology.Queue{Name: s.refunds, Retry: s.Queue.Retry, Declare: topology.SideQueuesOnly}
				queue.Retry.Layout = layout
				own, err := middleware.Stack(middleware.Config{Queue: queue, Publisher: s.Publisher()})
				must(t, err)
				if ownFirst {
					own, s.stack = s.stack, own
				}
				s.router.AddMiddleware(append(s.stack, own...)...)
				s.router.AddNoPublisherHandler("ship", s.Queue.Name, s.subscriber(s.Queue.Name, false, true), s.ship)
				s.router.AddNoPublisherHandler("refund", s.refunds, s.subscriber(s.refunds, false, false), s.refund)
				s.run()
				s.Node.Publish(t, "", s.refunds, refund)
				s.Node.Take(t, s.refunds+".dlq", 1)
				equal(t, "calls", s.refunded.Len(), 3)
			})
		}
	}
}

func TestAdaptRefusesAnAMQPPublisherThatSendsToAnExchange(t *testing.T) {
	rig := testrig.New(t)
	for want, cfg := range map[string]wamqp.Config{
		"sends to a fanout exchange": wamqp.NewDurablePubSubConfig(rig.Node.URL(), nil), "<nil>": wamqp.NewDurableQueueConfig(rig.Node.URL()),
	} {
		pub, err := wamqp.NewPublisher(cfg, watermill.NopLogger{})
		must(t, err)
		_, err = middleware.Stack(middleware.Config{Queue: rig.Queue, Publisher: middleware.Adapt(pub)})
		contains(t, fmt.Sprint(err), want)
		must(t, pub.Close())
	}
}

// Watermill subscribes its handlers in no fixed order.
func TestAQueueThatIsNamedAfterItsTopicMaySubscribeAfterItsSibling(t *testing.T) {
	s := newShop(t)
	s.declareShipping()
	s.router.AddNoPublisherHandler("refund", s.Queue.Name, s.subscriber(s.refunds, true, true), func(*message.Message) error { return nil })
	s.run()
	s.router.AddNoPublisherHandler("ship", s.Queue.Name, s.subscriber(s.Queue.Name, true, true), func(*message.Message) error { return errBoom }).AddMiddleware(s.stack...)
	must(t, s.router.RunHandlers(t.Context()))
	s.Node.Publish(t, s.Queue.Name, "", refund)
	_, failure := s.DeadLetter()
	equal(t, "attempts", failure.Attempts, 3)
}

func TestTheTopicAsTheNameOfAQueueThatExistsKeepsItsFailure(t *testing.T) {
	s := newShop(t)
	s.declareShipping()
	s.router.AddNoPublisherHandler("refund", s.Queue.Name, s.subscriber(s.refunds, true, true), s.refund).AddMiddleware(s.stack...)
	s.run()
	s.Node.Publish(t, s.Queue.Name, "", refund)
	s.wantKept()
}
