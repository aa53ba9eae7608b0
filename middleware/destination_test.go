package middleware_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

func TestRefusedDeadLetterDetoursWithoutRunningAgain(t *testing.T) {
	for name, c := range map[string]struct {
		retry     topology.Retry
		maxOffers int
	}{
		"through a retry queue":  {topology.Retry{}, 2*60 + 1},
		"through the work queue": {topology.Retry{Attempts: 1}, 2*240 + 1},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			w.config.Queue.Retry = c.retry
			w.refuseFor(time.Minute, dlq)
			began := time.Now()
			w.run(w.wrap(noOutput(func(msg *message.Message) error {
				if msg.UUID == "bad" {
					return millrace.Permanent(errBoom)
				}
				equal(t, "the healthy message is prompt", time.Since(began) < time.Second, true)
				return nil
			})), order("bad"), order("good"))

			equal(t, "calls", w.calls.Len(), 2)
			msg, failure := w.parked()
			equal(t, "cause", fmt.Sprintf("%s %d %s", failure.Error, failure.Attempts, failure.RoutingKey), "boom 1 order.created")
			equal(t, "mark", msg.Metadata["x-failure-pending"], "")
			equal(t, "parked events", w.count(millrace.EventParked), 1)
			contains(t, w.events.Of(millrace.EventHeld)[0].Err.Error(), `queue "orders.dlq" did not take`)
			if n := w.offers.Len(); n > c.maxOffers {
				t.Errorf("%d offers in a minute", n)
			}
		})
	}
}

func TestRefusedRetryDetoursAndSpendsOneAttempt(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.refuseFor(15*time.Second, retry1)
		w.run(w.wrap(returning(errBoom)), order("a"))
		same(t, "attempts", w.calls.All(), 1, 2, 3)
		same(t, "offers", w.offers.All(), retry1, retry10, retry1, retry10, retry1, retry10, dlq)
	})
}

func TestPoisonGuardAloneFinishesItsOwnDetour(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Poison.MaxBytes = 1
		w.refuseFor(time.Second, dlq)
		w.run(w.wrap(returning(nil), middleware.PoisonGuard), order("a"))
		same(t, "offers", w.offers.All(), dlq, retry1, dlq)
	})
}

func TestMessageIsKeptWhileEveryQueueRefuses(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.refuseFor(time.Minute)
		w.run(w.wrap(returning(errBoom)), order("a"))
		_, failure := w.parked()
		equal(t, "attempts", failure.Attempts, 3)
		if n := w.calls.Len(); n > 4*60 {
			t.Errorf("%d calls in a minute", n)
		}
	})
}

type silentPublisher struct{}

func (silentPublisher) PublishTo(ctx context.Context, _, _ string, _ *message.Message) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestSilentPublisherHoldsAMessageForAMinuteAtMost(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Publisher = silentPublisher{}
		began := time.Now()
		equal(t, "acked", w.deliver(w.wrap(returning(errBoom)), read(order("a"))), false)
		equal(t, "time", time.Since(began).Truncate(time.Second), time.Minute)
	})
}

type declaringWorld struct{ *world }

func (w declaringWorld) Declare(_ context.Context, queues ...topology.Queue) error {
	w.offers.Add("declare " + queues[0].Name)
	w.refuse = nil
	return nil
}

func TestMissingQueueIsDeclaredAgain(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Publisher = declaringWorld{w}
		w.refuse = func(string) error { return publisher.ErrUnroutable }
		w.run(w.wrap(returning(millrace.Permanent(errBoom))), order("a"))
		same(t, "offers", w.offers.All(), dlq, "declare orders", dlq)
	})
}

func TestHeldMessagesShareOneStreamOfOffers(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.refuseFor(time.Minute)
		handle := w.wrap(returning(millrace.Permanent(errBoom)))
		var workers sync.WaitGroup
		for range 50 {
			workers.Go(func() {
				c := controlled("a")
				equal(t, "held, then acked", w.deliver(handle, c.msg) && c.held.Load(), true)
			})
		}
		workers.Wait()
		equal(t, "dead letters", len(w.takeDead()), 50)
		same(t, "queues", slices.Compact(w.offers.All()), dlq)
		if n := w.offers.Len(); n > 2*50+35 {
			t.Errorf("%d offers", n)
		}
	})
}

func TestHeldMessageIsGivenBackOnShutdown(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.refuseFor(time.Hour)
		c, began := controlled("a"), time.Now()
		time.AfterFunc(time.Minute, func() { close(c.stopping) })
		equal(t, "acked", w.deliver(w.wrap(returning(errBoom)), c.msg), false)
		equal(t, "time", time.Since(began), time.Minute)
	})
}

func TestAnotherQueuesMessageIsKeptWhereItIs(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		c := controlled("a")
		c.queue = "billing"
		time.AfterFunc(10*time.Minute, func() { close(c.stopping) })
		equal(t, "acked", w.deliver(w.wrap(returning(errBoom)), c.msg), false)
		same(t, "offers", w.offers.All())
		contains(t, w.events.Of(millrace.EventHeld)[0].Err.Error(), `came from queue "billing": add each queue's own stack`)
		if n := w.calls.Len(); n < 10 || n > 20 {
			t.Errorf("%d calls in 10 minutes", n)
		}
	})
}
