package router_test

import (
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
	"github.com/millrace-go/millrace/topology"
)

// hourly is a rate under which a test gets its burst, and no more.
const hourly = 1.0 / 3600

// rateKey reads an id such as "a-3".
func rateKey(msg *message.Message) string {
	key, _ := keyOf(msg.UUID)
	return key
}

func rateStatus(r *router.Router) millrace.RateStatus { return *r.Status().Consumers[0].Rate }

// awaitWaiting returns once n messages wait for a permit, and no worker is busy.
func awaitWaiting(t *testing.T, r *router.Router, n int) {
	t.Helper()
	testbroker.Eventually(t, fmt.Sprint(n, " to wait for a permit"), func() bool {
		s := r.Status().Consumers[0]
		return s.Rate.Waiting == n && s.Busy == 0
	})
}

// attemptTimes has when each attempt started, after a moment at which none had.
type attemptTimes struct {
	began time.Time
	after testrig.Log[time.Duration]
}

func newAttemptTimes() *attemptTimes { return &attemptTimes{began: time.Now()} }

func (a *attemptTimes) of(handle message.NoPublishHandlerFunc) message.NoPublishHandlerFunc {
	return func(msg *message.Message) error {
		a.after.Add(time.Since(a.began))
		return handle(msg)
	}
}

// keptTo checks the limit from the beginning on, since a slow machine can only make that easier to keep.
func (a *attemptTimes) keptTo(t *testing.T, limit *router.Rate) {
	t.Helper()
	for i, after := range slices.Sorted(slices.Values(a.after.All())) {
		if most := limit.PerSecond*after.Seconds() + float64(max(limit.Burst, 1)); float64(i+1) > most {
			t.Fatalf("%d attempts in the first %v, where %.1f are allowed", i+1, after, most)
		}
	}
}

// warningsOf has the rig's router log its warnings and errors there.
func warningsOf(rig *testrig.Rig) *testrig.Lines {
	lines := new(testrig.Lines)
	rig.Config.Logger = slog.New(slog.NewTextHandler(lines, &slog.HandlerOptions{Level: slog.LevelWarn}))
	return lines
}

func TestAttemptsKeepToTheRateAndRetriesUsePermits(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*router.Consumer, *topology.Queue){
		"by default":       func(*router.Consumer, *topology.Queue) {},
		"a classic queue":  func(_ *router.Consumer, q *topology.Queue) { q.Type = topology.Classic },
		"retries in place": func(_ *router.Consumer, q *topology.Queue) { q.Retry.Layout = topology.RetryInPlace },
		"an order":         func(c *router.Consumer, q *topology.Queue) { c.Order, q.Ordered = byKey(), true },
		"one worker":       func(c *router.Consumer, _ *topology.Queue) { c.Workers = 1 },
		"dedup":            func(c *router.Consumer, _ *topology.Queue) { c.Dedup = &middleware.DedupConfig{} },
	} {
		t.Run(name, func(t *testing.T) {
			rig, c := testrig.New(t), router.Consumer{Rate: &router.Rate{PerSecond: 50, Burst: 5}}
			change(&c, &rig.Queue)
			var seen ids
			r, times := rig.Router(), newAttemptTimes()
			c.Queue = rig.Queue
			must(t, r.Handle(c, times.of(recording(&seen))))
			rig.Run(r)
			good := keyed("good", 20, 4)
			rig.Send(append(keyed("bad", 8, 8), good...)...)

			rig.Events.Wait(t, millrace.EventParked, 8)
			seen.Wait(t, 8*3+20)
			times.keptTo(t, c.Rate)
			for _, dead := range rig.Node.Take(t, rig.DLQ(), 8) {
				if !strings.HasPrefix(dead.MessageId, "bad") {
					t.Errorf("%s is parked", dead.MessageId)
				}
			}
			rig.Finish(r)
			handled := slices.DeleteFunc(seen.All(), func(id string) bool { return strings.HasPrefix(id, "bad") })
			if equal(t, "attempts", []int{seen.Len()}, 8*3+20); c.Workers == 1 {
				equal(t, "the order", handled, good...)
			} else if c.Order != nil {
				equal(t, "out of order", outOfOrder(handled))
			}
		})
	}
}

func TestTheBurstStartsAtOnceAndTheRestWaitsMostlyInTheBroker(t *testing.T) {
	rig, gate := testrig.New(t), testrig.NewGate(t)
	r := rig.Start(router.Consumer{Rate: &router.Rate{PerSecond: hourly, Burst: 5}}, gate.Handle)
	sent := time.Now()
	rig.Send(testrig.Numbers("", 100)...)
	gate.Started.Wait(t, 5)
	gate.Open()

	awaitWaiting(t, r, 5)
	rig.Node.WaitDepth(t, rig.Queue.Name, 90)
	if s := rateStatus(r); gate.Started.Len() != 5 || s.PerSecond != hourly || s.WaitingKeys != 1 || s.LargestKey != "" || s.OldestSince.Before(sent) || s.Full {
		t.Errorf("%d have started: %+v", gate.Started.Len(), s)
	}
}

func TestAHotKeyWithFarMoreThanThePrefetchStopsNoOther(t *testing.T) {
	t.Parallel()
	for name, declare := range map[string]topology.DeclareMode{"own": topology.Everything, "others' classic": topology.SideQueuesOnly} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			if rig.Queue.Declare = declare; declare != topology.Everything {
				rig.Queue.Type = topology.Classic
				_, err := rig.Node.Channel(t).QueueDeclare(rig.Queue.Name, true, false, false, false, map[string]any{"x-queue-type": "classic"})
				must(t, err)
			}
			var seen ids
			r := rig.Start(router.Consumer{Prefetch: 16, Rate: &router.Rate{PerSecond: hourly, Burst: 2, Key: rateKey}}, recording(&seen))
			rig.Send(append(testrig.Numbers("hot-", 500), "a-0", "b-0", "a-1", "a-2")...)

			waitForAll(t, &seen, []string{"a-0", "a-1", "b-0", "hot-0", "hot-1"})
			awaitWaiting(t, r, 499)
			if s := rateStatus(r); seen.Len() != 5 || s.WaitingKeys != 2 || s.LargestKey != "hot" || s.LargestMessages != 498 || s.Full {
				t.Errorf("%v have run: %+v", seen.All(), s)
			}
			must(t, r.Close())
			rig.Node.WaitDepth(t, rig.Queue.Name, 499)
		})
	}
}

func TestAKeyThatLeavesOthersNoRoomIsNamedByHealth(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*router.Consumer, *testrig.Rig){
		"a single active consumer": func(_ *router.Consumer, rig *testrig.Rig) { rig.Queue.SingleActiveConsumer = true },
		"an order":                 func(c *router.Consumer, _ *testrig.Rig) { c.Order = byKey() },
		"others' quorum queue": func(_ *router.Consumer, rig *testrig.Rig) {
			rig.Declare()
			rig.Queue.Declare = topology.SideQueuesOnly
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig, c := testrig.New(t), router.Consumer{Prefetch: 20, Rate: &router.Rate{PerSecond: hourly, Key: rateKey}}
			change(&c, rig)
			m := monitor(t, rig.Start(c, recording(new(ids))), health.Config{})
			rig.Send(testrig.Numbers("hot-", 30)...)
			report := awaitReason(t, m, health.CheckRate)
			if !report.Live || !report.Ready || report.Status != health.Degraded || !strings.Contains(report.Reasons[len(report.Reasons)-1].Text, `key "hot"`) {
				t.Errorf("%+v", report)
			}
		})
	}
}

// ratedConsumers are the ways in which a message can wait for a permit.
var ratedConsumers = map[string]func() router.Consumer{
	"by default": func() router.Consumer { return router.Consumer{} },
	"one worker": func() router.Consumer { return router.Consumer{Workers: 1} },
	"an order":   func() router.Consumer { return router.Consumer{Order: &router.Order{}} },
	"dedup":      func() router.Consumer { return router.Consumer{Dedup: &middleware.DedupConfig{}} },
}

func TestWaitingSpendsNoAttemptIsOutsideTheTimeoutAndLeavesNoTrace(t *testing.T) {
	t.Parallel()
	for name, consumer := range ratedConsumers {
		t.Run(name, func(t *testing.T) {
			const timeout = time.Second
			rig, c := testrig.New(t), consumer()
			c.Rate, c.Timeout, rig.Queue.Retry.Attempts = &router.Rate{PerSecond: 1 / (1.2 * timeout.Seconds())}, timeout, 1
			log := warningsOf(rig)
			rig.Queue.Ordered = c.Order != nil
			var attempts testrig.Log[int]
			r := rig.Start(c, func(msg *message.Message) error {
				attempts.Add(middleware.Attempt(msg))
				return msg.Context().Err()
			})
			rig.Send("a", "b")

			attempts.Wait(t, 2)
			rig.Finish(r)
			equal(t, "attempts", attempts.All(), 1, 1)
			if all := rig.Events.Of(millrace.EventProcessed); len(all) != 2 || all[1].Err != nil || all[1].Duration >= timeout || log.String() != "" {
				t.Errorf("the events are %+v, and the log has %q", all, log)
			}
		})
	}
}

func TestWaitingDelaysNoPauseOrShutdownAndFailsNoProbe(t *testing.T) {
	t.Parallel()
	for name, consumer := range ratedConsumers {
		t.Run(name, func(t *testing.T) {
			rig, c := testrig.New(t), consumer()
			c.Rate, rig.Config.DrainTimeout = &router.Rate{PerSecond: hourly}, time.Hour
			log := warningsOf(rig)
			var seen ids
			r := rig.Start(c, recording(&seen))
			m := monitor(t, r, health.Config{StallAfter: 10 * time.Millisecond})
			rig.Send("a", "b", "c")
			seen.Wait(t, 1)
			waiting := 1
			if c.Order != nil { // its prefetch is not lowered
				waiting = 2
			}
			awaitWaiting(t, r, waiting)
			testbroker.Throughout(t, 200*time.Millisecond, func() {
				if report := m.Report(); !report.Live || !report.Ready || report.Status != health.Healthy {
					t.Errorf("%+v", report)
				}
			})

			r.Pause()
			rig.Node.WaitDepth(t, rig.Queue.Name, 2)
			r.Resume()
			awaitWaiting(t, r, waiting) // a pause does not fill the bucket
			closeSoon(t, r)
			rig.Node.WaitDepth(t, rig.Queue.Name, 2)
			if equal(t, "handled", seen.All(), "a"); len(rig.Events.Of(millrace.EventProcessed)) != 1 || log.String() != "" {
				t.Errorf("the events are %+v, and the log has %q", rig.Events.Of(millrace.EventProcessed), log)
			}
		})
	}
}

// closeSoon is for a router whose time to drain is far beyond the test's patience.
func closeSoon(t *testing.T, r *router.Router) {
	t.Helper()
	closed := make(chan error, 1)
	go func() { closed <- r.Close() }()
	must(t, testrig.Await(t, "the shutdown", closed))
}

func TestARetryInPlaceThatWaitsForItsPermitDelaysNoShutdown(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Retry.Layout, rig.Config.DrainTimeout = topology.RetryInPlace, time.Hour
	log := warningsOf(rig)
	var seen ids
	r := rig.Start(router.Consumer{Workers: 1, Rate: &router.Rate{PerSecond: 1.0 / 300}}, recording(&seen))
	rig.Send("bad")
	rig.Events.Wait(t, millrace.EventRetried, 1)
	testbroker.Eventually(t, "the retry to wait", func() bool { return rateStatus(r).Waiting == 1 })
	if s := r.Status().Consumers[0]; !s.WaitingSince.IsZero() {
		t.Errorf("it counts as stuck: %+v", s)
	}
	closeSoon(t, r)
	rig.Node.WaitDepth(t, rig.Queue.Name, 1)
	if equal(t, "attempts", seen.All(), "bad"); len(rig.Events.Of(millrace.EventProcessed)) != 1 || log.String() != "" {
		t.Errorf("the events are %+v, and the log has %q", rig.Events.Of(millrace.EventProcessed), log)
	}
}

func TestDuplicatesNeitherUseNorAwaitAPermit(t *testing.T) {
	t.Parallel()
	for name, consumer := range ratedConsumers {
		t.Run(name, func(t *testing.T) {
			rig, c := testrig.New(t), consumer()
			c.Rate, c.Dedup = &router.Rate{PerSecond: hourly, Burst: 2}, &middleware.DedupConfig{}
			var seen ids
			r := rig.Start(c, recording(&seen))
			rig.Send("a", "a", "a")
			rig.Events.Wait(t, millrace.EventDuplicate, 2)
			rig.Send("b")
			rig.Events.Wait(t, millrace.EventProcessed, 2)
			rig.Send("a", "b", "b", "c")

			rig.Events.Wait(t, millrace.EventDuplicate, 5)
			awaitWaiting(t, r, 1)
			must(t, r.Close())
			equal(t, "handled", seen.All(), "a", "b")
			rig.Node.WaitDepth(t, rig.Queue.Name, 1)
		})
	}
}

func TestPoisonUsesNoPermit(t *testing.T) {
	rig := testrig.New(t)
	var seen ids
	r := rig.Start(router.Consumer{Rate: &router.Rate{PerSecond: hourly}, Poison: middleware.PoisonConfig{JSON: true}}, recording(&seen))
	rig.Send("{", "[", "{{", "1", "2")
	rig.Node.Take(t, rig.DLQ(), 3)
	seen.Wait(t, 1)
	awaitWaiting(t, r, 1)
	equal(t, "handled", seen.All(), "1")
}

func TestMessagesThatMakeKeyPanicShareTheEmptyKey(t *testing.T) {
	rig := testrig.New(t)
	log := warningsOf(rig)
	var seen ids
	r := rig.Start(router.Consumer{Rate: &router.Rate{PerSecond: hourly, Key: rateKey}}, recording(&seen))
	rig.Send("keyless", "too", "-0", "a-0")
	waitForAll(t, &seen, []string{"a-0", "keyless"})
	awaitWaiting(t, r, 2)
	if text := log.String(); strings.Count(text, "hook=Rate.Key") != 2 || seen.Len() != 2 {
		t.Errorf("%v have run, and the log has %q", seen.All(), text)
	}
}

func TestAWrongRateIsRefused(t *testing.T) {
	rig := testrig.New(t)
	for want, wrong := range map[string][]router.Rate{
		"Rate.PerSecond": {{}, {PerSecond: -1}, {PerSecond: math.NaN()}, {PerSecond: math.Inf(1)}},
		"Rate.Burst":     {{PerSecond: 1, Burst: -1}},
		"ten years":      {{PerSecond: math.SmallestNonzeroFloat64}, {PerSecond: 1, Burst: math.MaxInt}},
	} {
		for _, limit := range wrong {
			mentions(t, rig.Router().Handle(router.Consumer{Queue: rig.Queue, Rate: &limit}, recording(new(ids))), want)
		}
	}
}
