package router_test

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func autoDeleteRig(t *testing.T) *testrig.Rig {
	rig := testrig.New(t)
	rig.Queue.Declare = topology.SideQueuesOnly
	replaceQueue(rig, rig.Queue.Name, true, nil)
	return rig
}

func TestAQueueThatEndsWithItsConsumerOutlastsTheBreakerAndAPause(t *testing.T) {
	t.Parallel()
	expiring := func(queueType string) func(*testing.T) *testrig.Rig {
		return func(t *testing.T) *testrig.Rig {
			rig := testrig.New(t)
			rig.Queue.Declare = topology.SideQueuesOnly
			replaceQueue(rig, rig.Queue.Name, false, amqp.Table{"x-queue-type": queueType, "x-expires": 600_000, "x-dead-letter-exchange": "7"})
			return rig
		}
	}
	for name, c := range map[string]struct {
		rig      func(*testing.T) *testrig.Rig
		consumer router.Consumer
	}{
		"auto-delete":          {rig: autoDeleteRig},
		"one worker":           {autoDeleteRig, router.Consumer{Workers: 1}},
		"an order":             {autoDeleteRig, router.Consumer{Order: byKey()}},
		"x-expires on classic": {rig: expiring("classic")},
		"x-expires on quorum":  {rig: expiring("quorum")},
		"an account that may not declare": {rig: func(t *testing.T) *testrig.Rig {
			rig := autoDeleteRig(t)
			verifyOnly(rig)
			return rig
		}},
	} {
		t.Run(name, func(t *testing.T) {
			rig := c.rig(t)
			var up atomic.Bool
			var handled ids
			rig.Queue.Retry.Attempts, c.consumer.Breaker = 100, &middleware.BreakerConfig{Recovery: 2 * testrig.Delay}
			r := rig.Start(c.consumer, func(msg *message.Message) error {
				if !up.Load() {
					return errFlaky
				}
				handled.Add(msg.UUID)
				return nil
			})
			sent := keyed("m", 100, 20)
			rig.Send(sent...)
			rig.Events.Wait(t, millrace.EventBreakerOpened, 3)
			r.Pause()
			testbroker.Throughout(t, 300*time.Millisecond, func() {
				if rig.Node.Consumers(t, rig.Queue.Name) == 0 {
					t.Error("the queue has no consumer")
				}
			})
			up.Store(true)
			r.Resume()
			waitForAll(t, &handled, sent)
			rig.Events.WantNone(t, millrace.EventInterrupted, millrace.EventParked)
		})
	}
}

func TestAPausedConsumerOfAnAutoDeleteQueueKeepsOneMessage(t *testing.T) {
	rig, gate := autoDeleteRig(t), testrig.NewGate(t)
	r := rig.Start(router.Consumer{Workers: 2}, gate.Handle)
	mentions(t, awaitHazard(t, r, millrace.HazardQueueType), "auto-delete")
	rig.Send(testrig.Numbers("", 20)...)
	gate.Started.Wait(t, 2)
	r.Pause()
	rig.Node.WaitDepth(t, rig.Queue.Name, 20-2-1)
}

func TestReplacingTheConsumerOfAnAutoDeleteQueueInAFloodLosesAndRepeatsNothing(t *testing.T) {
	rig := autoDeleteRig(t)
	var seen ids
	sent := testrig.Numbers("", 5000)
	rig.Send(sent...)
	r := rig.Start(router.Consumer{}, recording(&seen))
	for n := 50; n < len(sent); n += 50 {
		seen.Wait(t, n)
		r.Pause()
		r.Resume()
	}
	waitForAll(t, &seen, sent)
	if got := seen.All(); len(slices.Compact(slices.Sorted(slices.Values(got)))) != len(got) {
		t.Errorf("%d calls for %d messages", len(got), len(sent))
	}
	rig.Events.WantNone(t, millrace.EventInterrupted)
}

func TestWhatAPausedConsumerKeepsGoesBackBeforeTheConsumerTimeoutAndTheQueueStays(t *testing.T) {
	t.Parallel()
	for name, order := range map[string]*router.Order{"without an order": nil, "with one": byKey()} {
		t.Run(name, func(t *testing.T) {
			rig := autoDeleteRig(t)
			rig.Queue.Ordered = order != nil
			verifyOnly(rig)
			rig.Config.Connection.URLs = []string{rig.Node.URL()}
			rig.Queue.ConsumerTimeout = 900 * time.Millisecond // which only the consumer goes by
			var seen ids
			r := rig.Start(router.Consumer{Order: order, Timeout: 100 * time.Millisecond}, recording(&seen))
			r.Pause()
			sent := keyed("m", 10, 2)
			rig.Send(sent...)
			testbroker.Throughout(t, 2*time.Second, func() { rig.Node.Depth(t, rig.Queue.Name) })
			if order != nil {
				rig.Events.Wait(t, millrace.EventOrderAtRisk, 1)
			}
			r.Resume()
			testbroker.Within(t, testbroker.Patience/2, "every message", func() bool { return seen.Len() >= len(sent) })
			waitForAll(t, &seen, sent)
			rig.Events.WantNone(t, millrace.EventInterrupted)
		})
	}
}
