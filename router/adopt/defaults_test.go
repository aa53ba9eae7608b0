package adopt_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"
	"github.com/ThreeDotsLabs/watermill/pubsub/gochannel"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
)

var presets = map[string]func(url, name string) wamqp.Config{
	"durable queue": func(url, _ string) wamqp.Config { return wamqp.NewDurableQueueConfig(url) },
	"durable pubsub": func(url, _ string) wamqp.Config {
		return wamqp.NewDurablePubSubConfig(url, wamqp.GenerateQueueNameTopicNameWithSuffix("svc"))
	},
	"durable topic":   func(url, name string) wamqp.Config { return wamqp.NewDurableTopicConfig(url, name+"-x", name+"-q") },
	"transient queue": func(url, _ string) wamqp.Config { return wamqp.NewNonDurableQueueConfig(url) },
	"transient pubsub": func(url, _ string) wamqp.Config {
		return wamqp.NewNonDurablePubSubConfig(url, wamqp.GenerateQueueNameTopicNameWithSuffix("svc"))
	},
	"transient topic": func(url, name string) wamqp.Config { return wamqp.NewNonDurableTopicConfig(url, name+"-x", name+"-q") },
	"quorum with a prefetch": func(url, _ string) wamqp.Config {
		cfg := wamqp.NewDurableQueueConfig(url)
		cfg.Queue.Arguments, cfg.Consume.Qos.PrefetchCount = amqp.Table{"x-queue-type": "quorum"}, 10
		return cfg
	},
}

func TestEveryPresetKeepsItsBacklogAndOrderAndGainsOneQueue(t *testing.T) {
	for name, preset := range presets {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.cfg = preset(s.node.URL(), s.topic)
			must(t, s.oldSubscriber().SubscribeInitialize(s.topic))
			s.cfg.Publish.ConfirmDelivery = true
			old, err := wamqp.NewPublisher(s.cfg, watermill.NopLogger{})
			must(t, err)
			defer old.Close()
			must(t, old.Publish(s.topic, messages("a", "flaky", "bad")...))

			s.start(flaky)
			s.send("z")
			same(t, "calls", s.calls.Wait(t, 7), "a", "flaky", "flaky", "bad", "bad", "bad", "z")
			msg, failure := s.deadLetter()
			equal(t, "dead letter", fmt.Sprint(msg.UUID, failure.Attempts, failure.Error, failure.Handler, failure.Queue), fmt.Sprint("bad", 3, "boom", "ship", s.queue()))
			s.stop()
			same(t, "queues", s.exists(), "Q", "Q.dlq")
			equal(t, "left", s.node.Depth(t, s.queue()), 0)
		})
	}
}

func TestConfigureIsGivenTheDefaults(t *testing.T) {
	s := newService(t)
	s.config.Configure = func(c *router.Consumer) {
		equal(t, "defaults", fmt.Sprint(c.Queue.Name, c.Order.Key == nil, c.Workers, c.Prefetch, c.Timeout, c.Queue.Retry.Attempts, c.Queue.Retry.Delays, c.CrashTracing.Off),
			fmt.Sprint(s.topic, true, 1, 1, router.NoTimeout, 4, []time.Duration{time.Second, 10 * time.Second, time.Minute}, true))
		s.calls.Add("configured")
	}
	deadlines := make(chan bool, 1)
	s.start(func(msg *message.Message) error {
		_, has := msg.Context().Deadline()
		deadlines <- has
		return nil
	})
	s.send("a")
	equal(t, "has a deadline", testrig.Await(t, "the handler", deadlines), false)
	same(t, "calls", s.calls.All(), "configured", "a")
}

func TestEachAttemptGetsTheMessageThatWatermillAMQPWouldGive(t *testing.T) {
	for name, configure := range map[string]func(*router.Consumer){"in place": nil, "by a retry queue": parallel} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.configure = configure
			sent := message.NewMessage("flaky", []byte("body"))
			sent.Metadata = message.Metadata{"tenant": "7"}
			s.start(func(msg *message.Message) error {
				equal(t, "redelivered", wamqp.IsMessageRedelivered(msg), middleware.Attempt(msg) > 1)
				if delete(msg.Metadata, wamqp.MetadataRedeliveredKey); !maps.Equal(msg.Metadata, sent.Metadata) || string(msg.Payload) != "body" {
					t.Errorf("attempt %d has %v and %q", middleware.Attempt(msg), msg.Metadata, msg.Payload)
				}
				msg.Metadata["tenant"], msg.Payload[0] = "changed", 'x'
				return flaky(msg)
			})
			must(t, s.publisher().Publish(s.topic, sent))
			s.events.Wait(t, millrace.EventProcessed, 2)
		})
	}
}

func TestAServicesOwnRetryCountIsLeftAlone(t *testing.T) {
	s := newService(t)
	s.start(func(msg *message.Message) error {
		equal(t, "count", msg.Metadata["x-retry-count"], "9")
		return errBoom
	})
	s.node.Publish(t, "", s.topic, amqp.Publishing{Headers: amqp.Table{"x-retry-count": "9"}})
	s.deadLetter()
	equal(t, "calls", s.calls.Len(), 3)
}

func TestEveryKindOfFailureIsBoundedAndNamed(t *testing.T) {
	for name, c := range map[string]struct {
		handle   message.NoPublishHandlerFunc
		attempts int
		cause    string
	}{
		"a panic":           {func(*message.Message) error { panic("oops") }, 3, "panic: oops"},
		"a permanent error": {func(*message.Message) error { return millrace.Permanent(errBoom) }, 1, "boom"},
		"a nack":            {func(msg *message.Message) error { msg.Nack(); return nil }, 3, "the handler nacked it"},
		"a nack, then an error": {func(msg *message.Message) error {
			msg.Nack()
			time.Sleep(2 * testrig.Delay)
			return errBoom
		}, 3, "boom"},
		"the goroutine's end": {func(*message.Message) error { runtime.Goexit(); return nil }, 3, "Goexit"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.start(c.handle)
			s.send("a")
			_, failure := s.deadLetter()
			says(t, errors.New(failure.Error), c.cause)
			equal(t, "attempts", failure.Attempts, c.attempts)
			equal(t, "calls", s.calls.Len(), c.attempts)
			if name == "a panic" {
				says(t, errors.New(failure.Stack), "defaults_test.go")
				equal(t, "events", len(s.events.Of(millrace.EventPanicked)), 3)
			}
		})
	}
}

func TestWithoutTheMiddlewareAttemptsAreStillBounded(t *testing.T) {
	s := newService(t)
	s.router.AddNoPublisherHandler("ship", s.topic, s.subscriber(), s.logged(flaky))
	testrig.RunWatermill(t, s.router)
	s.send("bad")
	_, failure := s.deadLetter()
	says(t, errors.New(failure.Error), "the router lacks kit.Middleware")
	equal(t, "calls", s.calls.Len(), 3)
}

func TestTheServicesMiddlewaresWorkOnEitherSide(t *testing.T) {
	replace := func(next message.HandlerFunc) message.HandlerFunc {
		return func(msg *message.Message) ([]*message.Message, error) {
			msg.SetContext(context.Background())
			return next(msg)
		}
	}
	copies := func(next message.HandlerFunc) message.HandlerFunc {
		return func(msg *message.Message) ([]*message.Message, error) {
			own := msg.Copy()
			own.SetContext(msg.Context())
			return next(own)
		}
	}
	for name, c := range map[string]struct {
		outside message.HandlerMiddleware
		calls   int
	}{
		"Recoverer": {wmiddleware.Recoverer, 3}, "Timeout": {wmiddleware.Timeout(time.Minute), 3}, "Retry": {wmiddleware.Retry{MaxRetries: 1}.Middleware, 6},
		"one that replaces the context": {replace, 3}, "one that copies the message": {copies, 3},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.router.AddMiddleware(c.outside)
			s.start(func(msg *message.Message) error { return fmt.Errorf("attempt %d", middleware.Attempt(msg)) })
			s.send("a")
			_, failure := s.deadLetter()
			equal(t, "cause", failure.Error, "attempt 3")
			equal(t, "calls", s.calls.Len(), c.calls)
		})
	}
}

func TestAnEarlyAckStillLetsTheNextMessageStart(t *testing.T) {
	s := newService(t)
	gate := testrig.NewGate(t)
	defer gate.Open()
	s.router.AddMiddleware(wmiddleware.InstantAck)
	s.start(gate.Handle)
	s.send("a", "b")
	gate.Started.Wait(t, 2)
}

func TestOtherPubSubsPassUntouchedEvenWithADeliverysContext(t *testing.T) {
	s := newService(t)
	channel, contexts := gochannel.NewGoChannel(gochannel.Config{}, nil), make(chan context.Context, 1)
	var first context.Context
	sub, err := message.MessageTransformSubscriberDecorator(func(msg *message.Message) {
		if first == nil {
			first = <-contexts
		}
		msg.SetContext(first)
	})(channel)
	must(t, err)
	var others testrig.Log[int]
	s.router.AddNoPublisherHandler("other", s.topic, sub, func(msg *message.Message) error {
		if others.Add(middleware.Attempt(msg)) < 10 {
			panic("not the kit's business")
		}
		return nil
	})
	s.start(func(msg *message.Message) error {
		contexts <- msg.Context()
		must(t, channel.Publish(s.topic, msg.Copy()))
		others.Wait(t, 10)
		return nil
	})
	s.send("a")
	equal(t, "failure", s.events.Wait(t, millrace.EventProcessed, 1)[0].Err, nil)
	s.events.WantNone(t, millrace.EventPanicked, millrace.EventRetried)
}

func TestAHandlerThatIsAddedLaterHasItsOwnQueue(t *testing.T) {
	s := newService(t)
	s.start(flaky)
	late := s.router.AddNoPublisherHandler("refund", s.topic+"-refunds", s.subscriber(), flaky)
	must(t, s.router.RunHandlers(t.Context()))
	must(t, s.publisher().Publish(s.topic+"-refunds", messages("bad")...))
	_, failure := parked(s.node.Take(t, s.topic+"-refunds.dlq", 1)[0])
	equal(t, "handler", failure.Handler, "refund")

	late.Stop()
	<-late.Stopped()
	s.send("a")
	same(t, "the first handler's calls", s.calls.Wait(t, 1), "a")
}

func TestAMessageNearTheBrokersDeliveryLimitIsParkedAndNotDropped(t *testing.T) {
	s := newService(t)
	s.cfg.Queue.Arguments = amqp.Table{"x-queue-type": "quorum"}
	must(t, s.subscriber().SubscribeInitialize(s.topic))
	s.send("killer")
	for range 17 {
		channel := s.node.Channel(t)
		testbroker.Eventually(t, "the message", func() bool { _, got, _ := channel.Get(s.topic, false); return got })
		must(t, channel.Close())
	}
	s.start(func(msg *message.Message) error {
		equal(t, "redelivered", wamqp.IsMessageRedelivered(msg), true)
		return nil
	})
	if s.node.Version()[0] == '3' { // which has no such limit
		s.calls.Wait(t, 1)
		return
	}
	_, failure := s.deadLetter()
	equal(t, "reason", failure.Reason, millrace.ReasonDeliveryLimit)
}

func TestHealthFollowsTheKit(t *testing.T) {
	s := newService(t)
	proxy := s.node.Proxy(t)
	s.cfg.Connection.AmqpURI = proxy.URL()
	monitor, err := health.New(s.kit(), health.Config{Logger: testrig.Quiet()})
	must(t, err)
	s.publisher()
	equal(t, "ready with only a publisher", monitor.Report().Ready, true)
	s.router.AddNoPublisherHandler("ship", s.topic, s.subscriber(), flaky)
	equal(t, "ready before the router runs", monitor.Report().Ready, false)
	s.run()
	s.send("bad")
	s.events.Wait(t, millrace.EventProcessed, 3)
	r := monitor.Report()
	equal(t, "report", fmt.Sprint(r.Ready, r.Consumers[0].Handler, r.Consumers[0].Attempts, r.Consumers[0].DeadLetters), fmt.Sprint(true, "ship", 3, 1))

	proxy.Down()
	testbroker.Eventually(t, "it to be unhealthy", func() bool { return monitor.Report().Status == health.Unhealthy })
	proxy.Up()
	testbroker.Eventually(t, "it to be ready", func() bool { return monitor.Report().Ready })
	s.stop()
	equal(t, "live", monitor.Report().Live, false)
}
