package millrace_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// onBothRouters runs a test on our router, and on one with watermill-amqp's subscriber.
func onBothRouters(t *testing.T, test func(*testrig.Rig, func(router.Consumer, message.NoPublishHandlerFunc))) {
	t.Parallel()
	t.Run("our router", func(t *testing.T) {
		rig := testrig.New(t)
		test(rig, func(c router.Consumer, handle message.NoPublishHandlerFunc) { rig.Start(c, handle) })
	})
	t.Run("an existing router", func(t *testing.T) {
		rig := testrig.New(t)
		test(rig, func(c router.Consumer, handle message.NoPublishHandlerFunc) {
			rig.Declare()
			config := wamqp.NewDurableQueueConfig(rig.Node.URL())
			config.Marshaler, config.TopologyBuilder = millrace.Marshaler{}, topology.Builder(nil, rig.Queue)
			sub, err := wamqp.NewSubscriber(config, watermill.NopLogger{})
			testrig.Must(t, err)
			stack, err := middleware.Stack(middleware.Config{
				Queue: rig.Queue, Publisher: rig.Publisher(), RetryDelay: c.RetryDelay, Jitter: c.Jitter, Logger: testrig.Quiet(), OnEvent: rig.Events.Record,
			})
			testrig.Must(t, err)
			r := message.NewDefaultRouter(nil)
			r.AddNoPublisherHandler("h", rig.Queue.Name, sub, handle).AddMiddleware(stack...)
			go r.Run(context.Background()) //nolint:errcheck // a failure shows as a missing message
			testrig.Await(t, "the router", r.Running())
			t.Cleanup(func() { r.Close() })
		})
	})
}

func TestEachWayToChooseADelayIsNeverEarlyAndOnlyASnoozeIsFree(t *testing.T) {
	onBothRouters(t, func(rig *testrig.Rig, start func(router.Consumer, message.NoPublishHandlerFunc)) {
		const ms = time.Millisecond
		rig.Queue.Retry = topology.Retry{Attempts: 4, Delays: topology.FixedDelay(time.Hour)}
		var attempts testrig.Log[int]
		var times testrig.Log[time.Time]
		results := []error{millrace.Snooze(120 * ms), millrace.Snooze(0), errFlaky, millrace.RetryAfter(errFlaky, 170*ms), errFlaky, millrace.RetryAfter(errFlaky, ms)}
		start(router.Consumer{RetryDelay: func(attempt int, _ error) time.Duration { return time.Duration(attempt) * 70 * ms }}, func(msg *message.Message) error {
			times.Add(time.Now())
			return results[attempts.Add(middleware.Attempt(msg))-1]
		})
		rig.Send("order")

		_, failure := rig.DeadLetter()
		if got := attempts.All(); !slices.Equal(got, []int{1, 1, 1, 2, 3, 4}) || failure.Reason != millrace.ReasonExhausted {
			rig.T.Fatalf("attempts %v: %+v", got, failure)
		}
		at := times.All()
		for i, least := range []time.Duration{120 * ms, 250 * ms, 70 * ms, 170 * ms, 210 * ms} {
			if waited := at[i+1].Sub(at[i]); waited < least {
				rig.T.Errorf("wait %d was %v, under %v", i+1, waited, least)
			}
		}
	})
}

func TestJitterOnlyLengthensAndSpreadsABurst(t *testing.T) {
	onBothRouters(t, func(rig *testrig.Rig, start func(router.Consumer, message.NoPublishHandlerFunc)) {
		const burst, base = 60, 500 * time.Millisecond
		rig.Queue.Retry.Delays = topology.FixedDelay(base)
		var waits testrig.Log[time.Duration]
		start(router.Consumer{Jitter: 4}, func(msg *message.Message) error {
			if middleware.Attempt(msg) == 1 {
				return errFlaky
			}
			failed, err := time.Parse(time.RFC3339, msg.Metadata[millrace.HeaderLastFailure])
			waits.Add(time.Since(failed))
			return err
		})
		rig.Send(testrig.Numbers("", burst)...)

		if least := slices.Min(waits.Wait(rig.T, burst)); least < base {
			rig.T.Errorf("one waited only %v", least)
		}
		steps := map[time.Duration]bool{}
		for _, e := range rig.Events.Wait(rig.T, millrace.EventRetried, burst) {
			if steps[e.Duration/topology.DelayUnit] = true; e.Duration < base || e.Duration > 5*base {
				rig.T.Errorf("a delay of %v", e.Duration)
			}
		}
		if len(steps) < 15 || slices.Max(waits.All()) < 3*base {
			rig.T.Errorf("%d distinct delays, the longest wait %v", len(steps), slices.Max(waits.All()))
		}
	})
}
