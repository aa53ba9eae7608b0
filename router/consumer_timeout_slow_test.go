//go:build slow

package router_test

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestSlowUnderAShortConsumerTimeout(t *testing.T) {
	t.Parallel()
	const limit = 4 * time.Second
	node := testbroker.Private(t, testbroker.WithConsumerTimeout(limit))

	for _, kind := range []topology.QueueType{topology.Quorum, topology.Classic} {
		t.Run("a job that outlasts it is parked with the cause, "+kind.String(), func(t *testing.T) {
			t.Parallel()
			const mostRuns = 3 // the first may only reveal the limit
			rig := testrig.On(t, node)
			rig.Queue.Type = kind
			var running atomic.Int32
			var atOnce testrig.Log[int32] // at the start of each run
			r := rig.Start(router.Consumer{Timeout: router.NoTimeout}, func(*message.Message) error {
				atOnce.Add(running.Add(1))
				defer running.Add(-1)
				time.Sleep(limit * 3 / 2)
				return nil
			})
			rig.Send("job")

			testbroker.Eventually(t, "the job to be parked", func() bool { return node.Depth(t, rig.DLQ()) > 0 || atOnce.Len() > mostRuns })
			if runs, most := atOnce.Len(), slices.Max(atOnce.All()); runs < 2 || runs > mostRuns || most > 1 {
				t.Fatalf("it ran %d times, %d at once", runs, most)
			}
			_, failure := rig.DeadLetter()
			if failure.Reason != millrace.ReasonConsumerTimeout {
				t.Errorf("%+v", failure)
			}
			mentions(t, errors.New(failure.Error), "consumer_timeout", "ConsumerTimeout")
			rig.Finish(r)
		})
	}

	for name, timeout := range map[string]time.Duration{"the search": limit / 2, "each call": limit * 3 / 2} {
		t.Run("only the message that hangs is parked from a batch, if "+name+" outlasts it", func(t *testing.T) {
			t.Parallel()
			b, good := &batchRig{Rig: testrig.On(t, node), t: t}, testrig.Numbers("m", 15)
			b.Queue.Retry.Attempts = 1
			b.backlog(among(good, "bad")...)
			b.start(router.Consumer{Timeout: timeout}, router.Batch{Size: 16}, b.storeOr(func(ctx context.Context) error {
				<-ctx.Done()
				return ctx.Err()
			}))
			b.Events.Wait(t, millrace.EventParked, 1)
			if msg, failure := b.DeadLetter(); msg.UUID != "bad" {
				t.Fatalf("%s is parked: %+v", msg.UUID, failure)
			}
			waitForAll(t, &b.stored, good)
			b.Finish(b.rt)
		})
	}

	t.Run("a backlog that would outlast it is not interrupted", func(t *testing.T) {
		t.Parallel()
		const work, workers = 200 * time.Millisecond, 2
		const jobs = workers * int(2*limit/work)
		rig := testrig.On(t, node)
		rig.Queue.ConsumerTimeout = limit
		var seen ids
		r := rig.Start(router.Consumer{Workers: workers, Prefetch: jobs}, func(msg *message.Message) error {
			time.Sleep(work)
			return recording(&seen)(msg)
		})
		rig.Send(testrig.Numbers("job", jobs)...)

		seen.Wait(t, jobs)
		rig.Finish(r)
		rig.Events.WantNone(t, millrace.EventInterrupted, millrace.EventSuspected, millrace.EventParked)
		if seen.Len() != jobs {
			t.Errorf("%d calls for %d messages", seen.Len(), jobs)
		}
	})

	t.Run("a starved priority level is not interrupted", func(t *testing.T) {
		t.Parallel()
		const work, low = 20 * time.Millisecond, 50
		const high = int(3 * limit / work)
		rig := testrig.On(t, node)
		rig.Queue.Priorities = true
		var seen ids
		r := rig.Start(router.Consumer{Workers: 1, Prefetch: 20}, func(msg *message.Message) error {
			time.Sleep(work)
			return recording(&seen)(msg)
		})
		sendAt(rig, topology.High, high)
		sendAt(rig, topology.Low, low)

		seen.Wait(t, high+low)
		rig.Finish(r)
		rig.Events.WantNone(t, millrace.EventInterrupted, millrace.EventSuspected, millrace.EventParked)
		if seen.Len() != high+low {
			t.Errorf("%d calls for %d messages", seen.Len(), high+low)
		}
	})
}
