package middleware_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

// byID fails the messages whose id is "bad", and panics on "panic".
func byID(msg *message.Message) ([]*message.Message, error) {
	if msg.UUID == "panic" {
		panic("oops")
	}
	return nil, map[bool]error{true: errBoom}[msg.UUID == "bad"]
}

func (w *world) deliverEach(handle message.HandlerFunc, ids ...string) {
	for _, id := range ids {
		w.deliver(handle, read(order(id)))
	}
}

func TestBreakerOpensOnFailuresInARowAndClosesOnAProbe(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Breaker = &middleware.BreakerConfig{Threshold: 2, Recovery: time.Minute}
		handle, began := w.wrap(byID, middleware.Breaker), time.Now()
		w.deliverEach(handle, "bad", "good", "bad")
		equal(t, "opened", w.count(millrace.EventBreakerOpened), 0)
		w.deliverEach(handle, "bad")
		equal(t, "cause", w.events.Of(millrace.EventBreakerOpened)[0].Err, errBoom)

		w.deliverEach(handle, "bad", "panic", "good", "good")
		equal(t, "time", time.Since(began).Truncate(time.Second), 2*time.Minute)
		equal(t, "opened", w.count(millrace.EventBreakerOpened), 2)
		equal(t, "half-opened", w.count(millrace.EventBreakerHalfOpened), 2)
		equal(t, "closed", w.count(millrace.EventBreakerClosed), 1)
	})
}

func TestFailureCountsOnlyWithinTheWindow(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Breaker = &middleware.BreakerConfig{Threshold: 2}
		handle := w.wrap(byID, middleware.Breaker)
		for gap, opened := range []int{0, 0, 1} {
			w.deliverEach(handle, "bad")
			equal(t, "opened", w.count(millrace.EventBreakerOpened), opened)
			time.Sleep(5 * time.Minute >> gap)
		}
	})
}

func TestFailuresSlowerThanTheWindowOpenTheBreaker(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Breaker = &middleware.BreakerConfig{Window: 10 * time.Second}
		handle := w.wrap(noOutput(func(msg *message.Message) error { <-msg.Context().Done(); return errBoom }))
		var workers sync.WaitGroup
		for range 8 {
			workers.Go(func() { w.deliverEach(handle, "a") })
		}
		workers.Wait()
		equal(t, "opened", w.count(millrace.EventBreakerOpened), 1)
	})
}

func TestWhichErrorsCount(t *testing.T) {
	onlyBoom := func(err error) bool { return errors.Is(err, errBoom) }
	for name, c := range map[string]struct {
		counts func(error) bool
		err    error
		opened int
	}{
		"any":        {nil, errBoom, 1},
		"permanent":  {nil, millrace.Permanent(errBoom), 0},
		"data":       {nil, millrace.Categorize(errBoom, millrace.CategoryData), 0},
		"business":   {nil, millrace.Categorize(errBoom, millrace.CategoryBusiness), 0},
		"chosen":     {onlyBoom, millrace.Permanent(errBoom), 1},
		"not chosen": {onlyBoom, context.DeadlineExceeded, 0},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			w.config.Breaker = &middleware.BreakerConfig{Threshold: 1, Counts: c.counts}
			w.deliverEach(w.wrap(returning(c.err)), "a")
			equal(t, "opened", w.count(millrace.EventBreakerOpened), c.opened)
		})
	}
}

func TestBreakerProbesWithOneMessage(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Breaker = &middleware.BreakerConfig{Threshold: 1}
		handle := w.wrap(func(msg *message.Message) ([]*message.Message, error) {
			time.Sleep(5 * time.Second)
			return byID(msg)
		}, middleware.Breaker)
		w.deliverEach(handle, "bad")
		var workers sync.WaitGroup
		for range 8 {
			workers.Go(func() { equal(t, "acked", w.deliver(handle, read(order("good"))), true) })
		}
		time.Sleep(9 * time.Second)
		equal(t, "calls while open", w.calls.Len(), 1)
		time.Sleep(5 * time.Second)
		equal(t, "calls while half open", w.calls.Len(), 2)
		workers.Wait()
	})
}

func TestOutageOfTenRetrySchedulesParksNothing(t *testing.T) {
	for _, retry := range []topology.Retry{{}, {Attempts: 1}, {Attempts: 2, Delays: []time.Duration{0}}} {
		for _, backlog := range []int{1, 3, 200} {
			timedCase(t, fmt.Sprint(retry, backlog), func(t *testing.T, w *world) {
				w.config.Queue.Retry, w.config.Breaker = retry, &middleware.BreakerConfig{}
				back := time.Now().Add(710 * time.Second)
				var handled testrig.Log[string]
				deliveries := []amqp.Delivery{order("the last to succeed")}
				for _, id := range testrig.Numbers("", backlog) {
					deliveries = append(deliveries, order(id))
				}
				w.run(w.wrap(noOutput(func(msg *message.Message) error {
					if handled.Len() > 0 && time.Now().Before(back) {
						return errBoom
					}
					handled.Add(msg.UUID)
					return nil
				})), deliveries...)
				equal(t, "dead letters", len(w.takeDead()), 0)
				equal(t, "handled", handled.Len(), 1+backlog)
				if failed := w.calls.Len() - handled.Len(); failed > 5+71 {
					t.Errorf("%d calls during the outage", failed)
				}
			})
		}
	}
}

func TestSuccessThatBeganBeforeTheOutageProvesNothing(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Queue.Retry.Attempts, w.config.Breaker = 2, &middleware.BreakerConfig{}
		back := time.Now().Add(time.Minute)
		handle := w.wrap(noOutput(func(msg *message.Message) error {
			if msg.UUID == "slow" {
				time.Sleep(time.Second)
			} else if time.Now().Before(back) {
				return errBoom
			}
			return nil
		}))
		go w.deliverEach(handle, "slow")
		time.Sleep(time.Second / 2)
		w.run(handle, order("a"))
		equal(t, "dead letters", len(w.takeDead()), 0)
	})
}

func TestBadMessageAmongGoodOnesIsStillParked(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Breaker = &middleware.BreakerConfig{}
		w.enqueue(5*time.Second, order("good"))
		w.run(w.wrap(byID), order("bad"))
		same(t, "attempts", w.calls.All(), 1, 2, 1, 3)
		w.parked()
	})
}

func TestDroppedMessageDoesNotCloseTheBreaker(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Breaker = &middleware.BreakerConfig{Threshold: 1}
		handle := w.wrap(noOutput(w.dispatch(dispatch{AckUnmatched: true, Routes: routes{{Name: "a", Topic: "order.*", Handler: fails}}})))
		w.deliverEach(handle, "a")
		equal(t, "acked", w.deliver(handle, read(amqp.Delivery{RoutingKey: "user.created"})), true)
		equal(t, "closed", w.count(millrace.EventBreakerClosed), 0)
	})
}

func TestWaitAtAnOpenBreakerEndsWithTheContext(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Breaker = &middleware.BreakerConfig{Threshold: 1}
		handle := w.wrap(byID)
		w.deliverEach(handle, "bad")
		ctx, cancel := context.WithCancel(t.Context())
		msg, began := read(order("good")), time.Now()
		msg.SetContext(ctx)
		go func() { synctest.Wait(); cancel() }()
		equal(t, "acked", w.deliver(handle, msg), false)
		equal(t, "time", time.Since(began), 0)
		same(t, "offers", w.offers.All(), retry1)
	})
}

func TestOpenBreakerSuspendsOurSubscriber(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Breaker = &middleware.BreakerConfig{Threshold: 1}
		handle, bad, good := w.wrap(byID), controlled("bad"), controlled("good")
		w.deliver(handle, bad.msg)
		equal(t, "suspended", time.Duration(bad.suspended.Load()), 10*time.Second)
		equal(t, "acked while open", w.deliver(handle, good.msg), false)
		equal(t, "calls", w.calls.Len(), 1)

		time.Sleep(11 * time.Second)
		_, err := handle(read(order("good")))
		must(t, err)
		probe := controlled("good")
		probe.Suspend(time.Second)
		w.deliver(handle, probe.msg)
		equal(t, "suspended once closed", probe.suspended.Load(), 0)
	})
}
