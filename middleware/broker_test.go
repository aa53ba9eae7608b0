package middleware_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/internal/wire/wiretest"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

// service is a program that has its own router, queue and watermill-amqp subscriber.
type service struct {
	*testrig.Rig
	t      *testing.T
	amqp   wamqp.Config
	config middleware.Config
	calls  testrig.Log[string] // the id at each handler call
}

func newService(t *testing.T, queueType string) *service {
	t.Helper()
	s := &service{Rig: testrig.New(t), t: t}
	s.Queue.Declare = topology.SideQueuesOnly
	s.amqp = wamqp.NewDurableQueueConfig(s.Node.URL())
	s.amqp.Queue.Arguments = amqp.Table{"x-queue-type": queueType}
	s.amqp.Marshaler = millrace.Marshaler{}
	_, err := s.Node.Channel(t).QueueDeclare(s.Queue.Name, true, false, false, false, s.amqp.Queue.Arguments)
	must(t, err)
	return s
}

func (s *service) start(handle message.NoPublishHandlerFunc) *message.Router {
	s.t.Helper()
	cfg := s.amqp
	if _, ok := cfg.Marshaler.(millrace.Marshaler); ok {
		cfg.TopologyBuilder = topology.Builder(cfg.TopologyBuilder, s.Queue)
	} else {
		s.Declare() // the builder would refuse
	}
	sub, err := wamqp.NewSubscriber(cfg, watermill.NopLogger{})
	must(s.t, err)
	pub, err := publisher.New(publisher.Config{Connection: s.Config.Connection, OnEvent: s.Events.Record})
	must(s.t, err)
	s.t.Cleanup(func() { _, _ = pub.Close(), sub.Close() })
	s.config.Queue, s.config.Publisher, s.config.OnEvent = s.Queue, pub, s.Events.Record
	return startRouter(s.t, s.config, sub, func(msg *message.Message) error {
		s.calls.Add(msg.UUID)
		return handle(msg)
	})
}

// finish shows that nothing else is left, by having one more message handled.
// The subscriber takes it only once it has settled those before.
func (s *service) finish(wantCalls int) {
	s.t.Helper()
	s.Send("last")
	calls := s.calls.Wait(s.t, wantCalls+1)
	equal(s.t, "the call after the expected ones", calls[wantCalls], "last")
	for _, queue := range []string{s.Queue.Name, s.Queue.RetryQueue(testrig.Delay), s.DLQ()} {
		equal(s.t, "messages in "+queue, s.Node.Depth(s.t, queue), 0)
	}
	equal(s.t, "lost connections", len(s.Events.Of(millrace.EventDisconnected)), 0)
}

func failBad(err error) message.NoPublishHandlerFunc {
	return func(msg *message.Message) error {
		if strings.HasPrefix(msg.UUID, "bad") || msg.UUID == "flaky" && middleware.Attempt(msg) == 1 {
			return err
		}
		return nil
	}
}

func TestExistingRouterRetriesAndParks(t *testing.T) {
	for _, queueType := range []string{"classic", "quorum"} {
		t.Run(queueType, func(t *testing.T) {
			s := newService(t, queueType)
			s.Send("bad", "flaky", "good")
			s.start(failBad(errBoom))
			msg, failure := s.DeadLetter()
			equal(t, "body", string(msg.Payload), "bad")
			equal(t, "attempts", failure.Attempts, 3)
			equal(t, "waited", failure.Last.Sub(failure.First) >= 2*testrig.Delay-2*time.Millisecond, true)
			s.calls.Wait(t, 6)
			s.finish(3 + 2 + 1)
		})
	}
}

func TestTypedHeadersAndTheFirstRouteSurviveTheBroker(t *testing.T) {
	s := newService(t, "quorum")
	s.Queue.Bindings = []topology.Binding{{Exchange: testbroker.Name(t), Key: "order.*"}}
	exchange := s.Queue.Bindings[0].Exchange
	s.start(func(msg *message.Message) error {
		if msg.UUID == "bad" {
			equal(t, "route", msg.Metadata[millrace.MetadataExchange]+" "+msg.Metadata[millrace.MetadataRoutingKey], exchange+" order.created")
		}
		return failBad(errBoom)(msg)
	})
	headers, _ := wiretest.EveryType()
	s.Node.Publish(t, exchange, "order.created", amqp.Publishing{MessageId: "bad", Headers: headers, Priority: 3, CorrelationId: "c", Expiration: "600000"})

	dead := s.Node.Take(t, s.DLQ(), 1)[0]
	for key, want := range headers {
		if got := dead.Headers[key]; !reflect.DeepEqual(got, want) {
			t.Errorf("header %s is %#v, want %#v", key, got, want)
		}
	}
	if dead.Priority != 3 || dead.CorrelationId != "c" || dead.Expiration != "" {
		t.Errorf("priority %d, correlation id %q, expiration %q", dead.Priority, dead.CorrelationId, dead.Expiration)
	}
	failure, _ := millrace.FailureOf(read(dead))
	equal(t, "route", failure.Exchange+" "+failure.RoutingKey, exchange+" order.created")
	s.finish(3)
}

func TestHugeErrorAndHeadersAreParkedAndReadBack(t *testing.T) {
	s := newService(t, "classic")
	large := strings.Repeat("h", 130_900)
	s.start(func(msg *message.Message) error {
		if msg.UUID == "bad" {
			equal(t, "the handler sees it whole", msg.Metadata["large"] == large && string(msg.Payload) == "body", true)
			panic(errors.New(strings.Repeat("e", 1<<20)))
		}
		return nil
	})
	s.Publish(amqp.Publishing{MessageId: "bad", Headers: amqp.Table{"large": large}, Body: []byte("body")})
	msg, failure := s.DeadLetter()
	equal(t, "the dead letter is whole", msg.Metadata["large"] == large && string(msg.Payload) == "body", true)
	equal(t, "error length", len(failure.Error), 4096)
	contains(t, failure.Stack, "broker_test.go")
	s.finish(3)
}

func TestDefaultMarshalerIsExplainedAndNothingLoops(t *testing.T) {
	s := newService(t, "classic")
	s.amqp.Marshaler = wamqp.DefaultMarshaler{}
	s.start(failBad(errBoom))
	must(t, s.Publisher().Publish(s.Queue.Name, message.NewMessage("bad", nil)))
	_, failure := s.DeadLetter()
	contains(t, failure.Error, "set cfg.Marshaler = millrace.Marshaler{}; the failure: boom")
	equal(t, "category", failure.Category, millrace.CategoryConfiguration)
	equal(t, "calls", s.calls.Len(), 1)
}

// A quorum queue would give the redelivery a header that the marshaler refuses.
func TestDefaultMarshalersMessageIsNotNackedDuringAnOutage(t *testing.T) {
	s := newService(t, "classic")
	s.amqp.Marshaler = wamqp.DefaultMarshaler{}
	s.config.Breaker = &middleware.BreakerConfig{Threshold: 1, Recovery: time.Millisecond}
	var redelivered testrig.Log[bool]
	s.start(func(msg *message.Message) error {
		return map[bool]error{true: errBoom}[redelivered.Add(wamqp.IsMessageRedelivered(msg)) == 1]
	})
	must(t, s.Publisher().Publish(s.Queue.Name, message.NewMessage("a", nil)))
	same(t, "redelivered", redelivered.Wait(t, 2), false, false)
}

func TestFullDeadLetterQueueKeepsTheMessageAndLetsOthersFlow(t *testing.T) {
	s := newService(t, "quorum")
	s.Queue.DeadLetter.MaxLength = 1
	s.start(failBad(millrace.Permanent(errBoom)))
	fillers := 0
	for pub := s.Publisher(); pub.Publish(s.DLQ(), message.NewMessage("filler", nil)) == nil; fillers++ {
		if fillers > 100 {
			t.Fatal("the queue never refused")
		}
	}

	s.Send(append([]string{"bad"}, testrig.Numbers("good", 20)...)...)
	s.calls.Wait(t, 21)
	held := s.Events.Wait(t, millrace.EventHeld, 4)
	if took := held[3].Time.Sub(held[0].Time); took < 750*time.Millisecond {
		t.Errorf("4 offers within %v", took)
	}
	s.Node.Take(t, s.DLQ(), fillers)
	msg, failure := s.DeadLetter()
	equal(t, "dead letter", msg.UUID+" "+failure.Error, "bad boom")
	s.finish(21)
}

func TestDeletedSideQueuesComeBack(t *testing.T) {
	s := newService(t, "classic")
	s.start(failBad(errBoom))
	for _, queue := range []string{s.Queue.RetryQueue(testrig.Delay), s.DLQ()} {
		_, err := s.Node.Channel(t).QueueDelete(queue, false, false, false)
		must(t, err)
	}
	s.Send("bad")
	_, failure := s.DeadLetter()
	equal(t, "attempts", failure.Attempts, 3)
	s.finish(3)
}

func TestRetryWaitsForAQueueThatItMayNotDeclare(t *testing.T) {
	s := newService(t, "classic")
	s.Declare()
	s.Queue.Declare = topology.VerifyOnly
	s.start(failBad(errBoom))
	_, err := s.Node.Channel(t).QueueDelete(s.Queue.RetryQueue(testrig.Delay), false, false, false)
	must(t, err)

	s.Send("flaky", "good")
	held := s.Events.Wait(t, millrace.EventHeld, 3)
	if took := held[2].Time.Sub(held[0].Time); took < 500*time.Millisecond {
		t.Errorf("3 offers within %v", took)
	}
	same(t, "calls", s.calls.All(), "flaky", "good")
	s.Queue.Declare = topology.SideQueuesOnly
	s.Declare()
	s.calls.Wait(t, 3)
	s.finish(3)
}

func TestDeletedWorkQueueGivesTheHandlerNoEmptyMessage(t *testing.T) {
	s := newService(t, "classic")
	s.start(failBad(errBoom))
	s.Send("first")
	s.calls.Wait(t, 1)
	ch := s.Node.Channel(t)
	_, err := ch.QueueDelete(s.Queue.Name, false, false, false)
	must(t, err)
	s.Node.WaitDepth(t, s.Queue.Name, 0) // the subscriber declares it again
	s.finish(1)
}

func TestRouterThatClosesDuringAHandlerLosesNothing(t *testing.T) {
	s := newService(t, "quorum")
	router := s.start(func(msg *message.Message) error {
		<-msg.Context().Done()
		return msg.Context().Err()
	})
	s.Send("a")
	s.calls.Wait(t, 1)
	must(t, router.Close())

	var attempts testrig.Log[int]
	s.start(func(msg *message.Message) error {
		attempts.Add(middleware.Attempt(msg))
		return nil
	})
	equal(t, "attempt", attempts.Wait(t, 1)[0], 1)
	s.finish(2)
}
