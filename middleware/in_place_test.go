package middleware_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/ThreeDotsLabs/watermill/pubsub/gochannel"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

func TestRetryInPlaceKeepsWatermillAMQPsOrder(t *testing.T) {
	for _, queueType := range []string{"classic", "quorum"} {
		t.Run(queueType, func(t *testing.T) {
			s := newService(t, queueType)
			s.Queue.Retry.Layout, s.config.Jitter = topology.RetryInPlace, 0.1
			s.Send("bad", "flaky", "good")
			s.start(failBad(errBoom))
			_, failure := s.DeadLetter()
			equal(t, "attempts", failure.Attempts, 3)
			equal(t, "waited", failure.Last.Sub(failure.First) >= 2*testrig.Delay-2*time.Millisecond, true)
			same(t, "calls", s.calls.Wait(t, 6), "bad", "bad", "bad", "flaky", "flaky", "good")
			s.finish(6)
		})
	}
}

func TestRetryInPlaceWorksOnAnotherPubSubWithDelays(t *testing.T) {
	channel := gochannel.NewGoChannel(gochannel.Config{BlockPublishUntilSubscriberAck: true}, watermill.NopLogger{})
	var calls testrig.Log[string]
	var events testrig.Events
	queue := topology.Queue{Name: "orders", Retry: topology.Retry{Attempts: 2, Delays: topology.FixedDelay(testrig.Delay), Layout: topology.RetryInPlace}}
	startRouter(t, middleware.Config{Queue: queue, Publisher: middleware.Adapt(channel), OnEvent: events.Record}, channel, func(msg *message.Message) error {
		calls.Add(msg.UUID)
		return failBad(errBoom)(msg)
	})
	must(t, channel.Publish("orders", message.NewMessage("flaky", nil), message.NewMessage("bad", nil), message.NewMessage("good", nil)))
	same(t, "calls", calls.All(), "flaky", "flaky", "bad", "bad", "good")
	equal(t, "parked", events.Wait(t, millrace.EventParked, 1)[0].Reason, millrace.ReasonExhausted)
}

func inPlace(t *testing.T, test func(*testing.T, *world)) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Queue.Retry.Layout = topology.RetryInPlace
		test(t, w)
	})
}

func (w *world) inStack(handle message.NoPublishHandlerFunc) message.HandlerFunc {
	stack, err := middleware.Stack(w.config)
	must(w.t, err)
	return chain(noOutput(handle), stack...)
}

func TestEachAttemptInPlaceGetsTheMessageAsItArrivedAndIsObserved(t *testing.T) {
	inPlace(t, func(t *testing.T, w *world) {
		var seen []string
		took := w.run(w.inStack(func(msg *message.Message) error {
			seen = append(seen, fmt.Sprint(middleware.Attempt(msg), " ", string(msg.Payload), msg.Metadata["own"]))
			msg.Payload[0], msg.Metadata["own"] = 'x', "changed"
			return errBoom
		}), order("a"))
		same(t, "attempts", seen, "1 {}", "2 {}", "3 {}")
		equal(t, "time", took, 11*time.Second)
		same(t, "published to", w.offers.All(), dlq)
		equal(t, "processed", w.count(millrace.EventProcessed), 3)
	})
}

func TestNothingPassesAnAbandonedHandlerInPlace(t *testing.T) {
	inPlace(t, func(t *testing.T, w *world) {
		var log testrig.Log[string]
		w.config.Queue.Retry.Attempts = 2
		w.run(w.inStack(func(msg *message.Message) error {
			if log.Add("start " + msg.UUID); msg.UUID == "a" {
				time.Sleep(time.Hour)
			}
			log.Add("end " + msg.UUID)
			return nil
		}), order("a"), order("b"))
		same(t, "calls", log.All(), "start a", "end a", "start a", "end a", "start b", "end b")
	})
}

func TestNothingPassesADeadLetterThatIsRefusedInPlace(t *testing.T) {
	inPlace(t, func(t *testing.T, w *world) {
		w.refuseFor(time.Minute, dlq)
		var calls []string
		w.run(w.inStack(func(msg *message.Message) error {
			calls = append(calls, fmt.Sprint(msg.UUID, " ", len(w.takeDead())))
			return failBad(millrace.Permanent(errBoom))(msg)
		}), order("bad"), order("b"))
		same(t, "calls, with the dead letters by then", calls, "bad 0", "b 1")
	})
}

func TestAWaitInPlaceEndsWithTheSubscriberAndNotWithADeadline(t *testing.T) {
	inPlace(t, func(t *testing.T, w *world) {
		msg, handle := read(order("a")), w.inStack(failBad(errBoom))
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(5*time.Second, cancel)
		msg.UUID = "bad"
		msg.SetContext(ctx)
		began := time.Now()
		equal(t, "acked", w.deliver(handle, msg), false)
		equal(t, "time", time.Since(began), 5*time.Second)
		next := read(order("good"))
		next.SetContext(ctx)
		equal(t, "the next one is acked", w.deliver(handle, next), false)

		msg = read(order("bad"))
		ctx, cancel = context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		msg.SetContext(ctx)
		equal(t, "acked", w.deliver(handle, msg), true)
		equal(t, "parked", w.count(millrace.EventParked), 1)
	})
}

func TestABreakerDoesNotLetOneMessageInPlaceStopTheRestForEver(t *testing.T) {
	inPlace(t, func(t *testing.T, w *world) {
		w.config.Breaker = &middleware.BreakerConfig{}
		took := w.run(w.inStack(failBad(errBoom)), order("bad"), order("b"))
		equal(t, "minutes", took.Round(time.Minute), 5*time.Minute)
		equal(t, "parked, and closed again", w.count(millrace.EventParked)+w.count(millrace.EventBreakerClosed), 2)
	})
}

func TestAttemptsInPlaceMustFitTheConsumerTimeout(t *testing.T) {
	c := newWorld(t).config
	c.Queue.Retry = topology.Retry{Attempts: 5, Delays: []time.Duration{time.Minute, 9 * time.Minute}, Layout: topology.RetryInPlace}
	_, err := middleware.Stack(c)
	contains(t, fmt.Sprint(err), "30m30s")
	c.Queue.ConsumerTimeout = time.Hour
	_, err = middleware.Stack(c)
	must(t, err)
}

func TestAWaitInPlaceBeyondTheConsumerTimeoutIsWarnedOf(t *testing.T) {
	inPlace(t, func(t *testing.T, w *world) {
		var log strings.Builder
		w.config.Logger = slog.New(slog.NewTextHandler(&log, nil))
		w.run(w.inStack(failBad(millrace.RetryAfter(errBoom, time.Hour))), order("flaky"))
		contains(t, log.String(), "longer than the broker's consumer timeout")
	})
}

func TestRetryInPlaceIsRefusedWhereAShutdownLetsPrefetchedMessagesPass(t *testing.T) {
	s := newService(t, "quorum")
	s.Queue.Retry.Layout, s.amqp.Consume.Qos.PrefetchCount = topology.RetryInPlace, 20
	s.amqp.TopologyBuilder = topology.Builder(s.amqp.TopologyBuilder, s.Queue)
	sub, err := wamqp.NewSubscriber(s.amqp, watermill.NopLogger{})
	must(t, err)
	defer sub.Close()
	_, err = sub.Subscribe(t.Context(), s.Queue.Name)
	contains(t, fmt.Sprint(err), "PrefetchCount 20")
}
