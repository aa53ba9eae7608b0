package router_test

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestARatesKeyMayDifferFromTheOrders(t *testing.T) {
	rig := testrig.New(t)
	kind := func(msg *message.Message) string { return msg.UUID[:1] }
	var seen ids
	r := rig.Start(router.Consumer{Order: byKey(), Rate: &router.Rate{PerSecond: hourly, Key: kind}}, recording(&seen))
	rig.Send("x-a-0", "x-a-1", "y-a-2", "y-b-0")
	waitForAll(t, &seen, []string{"x-a-0", "y-b-0"}) // y-a-2 neither passes x-a-1, nor keeps the permit of y
	awaitWaiting(t, r, 2)                            // x-a-1, and y-a-2 behind it
	equal(t, "key a", ofKey("a", seen.All()), "x-a-0")
}

func TestPrioritiesShareTheRateAndTheHigherGetsThePermit(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Priorities = true
	var seen ids
	times, limit := newAttemptTimes(), &router.Rate{PerSecond: 20}
	r := rig.Start(router.Consumer{Rate: limit}, times.of(recording(&seen)))
	sendAt(rig, topology.Low, 400)
	seen.Wait(t, 1)
	sendAt(rig, topology.High, 20)

	high := func(id string) bool { return strings.HasPrefix(id, topology.High.String()) }
	waitForAll(t, &seen, testrig.Numbers(topology.High.String(), 20))
	must(t, r.Close())
	times.keptTo(t, limit)
	from := seen.All()[slices.IndexFunc(seen.All(), high):][:20]
	if passed := slices.DeleteFunc(slices.Clone(from), high); len(passed) > 5 { // taking turns would make it 10
		t.Errorf("the order was %v", from)
	}
}

func TestARateLeavesRoomForWhatIsSettledLater(t *testing.T) {
	const together = 40
	rig := testrig.New(t)
	var unsettled testrig.Log[*message.Message]
	times, limit := newAttemptTimes(), &router.Rate{PerSecond: 15}
	r := rig.Start(router.Consumer{Ack: router.AckManual, Workers: 1, Prefetch: together, Timeout: time.Hour, Rate: limit}, times.of(func(msg *message.Message) error {
		unsettled.Add(msg)
		return nil
	}))
	rig.Send(testrig.Numbers("", together)...)
	for _, msg := range unsettled.Wait(t, together) {
		router.Settle(msg, nil)
	}
	times.keptTo(t, limit)
	rig.Finish(r)
}

func TestAtMostOnceAcksNothingThatHasNoPermit(t *testing.T) {
	t.Parallel()
	for name, latency := range map[string]time.Duration{"a quick broker": 0, "a slow broker": 200 * time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			rig.Queue.Retry, rig.Config.DrainTimeout = topology.Retry{}, 5*time.Second
			proxy := rig.Proxy()
			var seen ids
			r := rig.Start(router.Consumer{Ack: router.AckAtMostOnce, Rate: &router.Rate{PerSecond: hourly, Key: rateKey}}, recording(&seen))
			proxy.Latency(latency)
			rig.Send(testrig.Numbers("a-", 10)...)
			seen.Wait(t, 1)
			proxy.Restore()
			if err := r.Close(); err != nil {
				t.Error(err)
			}
			rig.Events.WantNone(t, millrace.EventDropped)
			if !t.Failed() {
				rig.Node.WaitDepth(t, rig.Queue.Name, 9)
			}
		})
	}
}

func TestEachTypeOfJobCanHaveItsOwnPermits(t *testing.T) {
	rig := testrig.New(t)
	var seen ids
	r, limit := rig.Router(), &router.Rate{PerSecond: hourly, Key: func(msg *message.Message) string { return msg.Metadata[millrace.MetadataType] }}
	must(t, r.HandleJobs(router.Consumer{Queue: rig.Queue, Rate: limit},
		router.JobType{Type: "mail", Handler: recording(&seen)}, router.JobType{Type: "page", Handler: recording(&seen), Timeout: time.Minute}))
	rig.Run(r)
	for _, id := range []string{"mail0", "mail1", "page0", "page1"} {
		must(t, publisher.Enqueue(t.Context(), r.Publisher(), rig.Queue.Name, publisher.Job[int]{Type: id[:4], ID: id}))
	}
	waitForAll(t, &seen, []string{"mail0", "page0"})
	awaitWaiting(t, r, 2)
}

func TestAListenerKeepsToItsRateWithItsRetries(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Bindings = []topology.Binding{{Exchange: rig.Queue.Name, Key: "#"}}
	var seen ids
	r, times, limit := rig.Router(), newAttemptTimes(), &router.Rate{PerSecond: 30}
	must(t, r.Listen(router.Consumer{Queue: rig.Queue, Rate: limit}, times.of(recording(&seen))))
	rig.Run(r)
	emit(t, r.Publisher(), rig.Queue.Name, "k", append(testrig.Numbers("bad", 5), testrig.Numbers("", 10)...)...)
	rig.Events.Wait(t, millrace.EventDropped, 5)
	seen.Wait(t, 5*3+10)
	times.keptTo(t, limit)
}

func TestABreakersProbesUsePermitsAndWaitingOpensNone(t *testing.T) {
	rig := testrig.New(t)
	var up atomic.Bool
	var handled ids
	times, limit := newAttemptTimes(), &router.Rate{PerSecond: 25}
	c := router.Consumer{Rate: limit, Dedup: &middleware.DedupConfig{}, Breaker: &middleware.BreakerConfig{Threshold: 2, Recovery: 10 * time.Millisecond}}
	r := rig.Start(c, times.of(func(msg *message.Message) error {
		if !up.Load() {
			return errFlaky
		}
		handled.Add(msg.UUID)
		return nil
	}))
	sent := testrig.Numbers("", 20)
	rig.Send(sent...)
	rig.Events.Wait(t, millrace.EventBreakerOpened, 8)
	up.Store(true)

	rig.Events.Wait(t, millrace.EventBreakerClosed, 1)
	opened := len(rig.Events.Of(millrace.EventBreakerOpened))
	waitForAll(t, &handled, sent)
	times.keptTo(t, limit)
	equal(t, "openings", []int{len(rig.Events.Of(millrace.EventBreakerOpened))}, opened)
	rig.Finish(r)
}

func TestBehindASubscriberDecoratorTheRateHoldsAndDuplicatesPass(t *testing.T) {
	rig := testrig.New(t)
	log := warningsOf(rig)
	var seen ids
	r := rig.Router()
	r.Watermill().AddSubscriberDecorators(func(sub message.Subscriber) (message.Subscriber, error) {
		return replacing{sub, func(_ context.Context, msg *message.Message) *message.Message {
			own := msg.Copy()
			own.SetContext(msg.Context())
			return own
		}}, nil
	})
	must(t, r.Handle(router.Consumer{Queue: rig.Queue, Dedup: &middleware.DedupConfig{}, Rate: &router.Rate{PerSecond: hourly, Key: rateKey}}, recording(&seen)))
	rig.Run(r)
	rig.Send("a-0")
	rig.Events.Wait(t, millrace.EventProcessed, 1)
	rig.Send("a-1", "a-0", "b-0")

	rig.Events.Wait(t, millrace.EventDuplicate, 1)
	testbroker.Eventually(t, "b", func() bool { return seen.Len() == 2 })
	awaitWaiting(t, r, 1)
	must(t, r.Close())
	if equal(t, "handled", seen.All(), "a-0", "b-0"); log.String() != "" {
		t.Errorf("the log has %q", log)
	}
}
