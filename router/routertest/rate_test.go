package routertest_test

import (
	"fmt"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/topology"
)

func (b *bench) logsAs(prefix string) message.NoPublishHandlerFunc {
	return func(msg *message.Message) error {
		b.calls.Add(prefix + msg.UUID)
		return nil
	}
}

// limited starts another router, on any queue.
func (b *bench) limited(queue string, rate router.Rate) *router.Router {
	return b.replica(func(r *router.Router) error {
		return r.Handle(router.Consumer{Queue: topology.Queue{Name: queue}, Rate: &rate}, b.logsAs(""))
	})
}

// countAfter moves the clock, and checks how many calls there have been.
func (b *bench) countAfter(d time.Duration, want int) {
	b.t.Helper()
	must(b.t, b.Advance(d))
	same(b.t, fmt.Sprint("calls after ", d), []int{b.calls.Len()}, want)
}

func TestARateAllowsItsBurstAndThenOneForEachInterval(t *testing.T) {
	for name, c := range map[string]router.Consumer{"workers": {}, "one worker": {Workers: 1}, "in order": {Order: byAccount}} {
		t.Run(name, func(t *testing.T) {
			c.Rate = &router.Rate{PerSecond: 3, Burst: 2}
			b := newBench(t, c, succeeds)
			ids := testrig.Numbers("m", 50)
			b.deliver(ids[:35]...)
			b.after(0, ids[:2]...)
			b.after(time.Second/3-1, ids[:2]...)
			b.after(time.Second-time.Second/3+1, ids[:5]...)
			b.wantQueued(ids[5:35]...)
			b.after(10*time.Second, ids[:35]...)
			must(t, b.Advance(time.Hour))
			b.deliver(ids[35:]...)
			b.after(0, ids[:37]...)
		})
	}
}

func TestAPermitComesExactlyAtItsTime(t *testing.T) {
	for _, seconds := range []int{1, 3, 7, 49, 60, 93, 3600, 86400} {
		b := newBench(t, router.Consumer{Rate: &router.Rate{PerSecond: 1 / float64(seconds)}}, succeeds)
		b.deliver("a", "b")
		b.after(time.Duration(seconds)*time.Second-1, "a")
		b.after(1, "a", "b")
	}
}

func TestFailuresEarnNoPermits(t *testing.T) {
	b := newBench(t, router.Consumer{Rate: &router.Rate{PerSecond: 1000, Burst: 5}}, fails)
	b.deliver(testrig.Numbers("m", 200)...)
	b.countAfter(0, 5)
	b.countAfter(100*time.Millisecond, 105)
}

func TestOtherKeysPassUnlessThereIsOneWorker(t *testing.T) {
	rate := &router.Rate{PerSecond: 1, Key: account}
	b := newBench(t, router.Consumer{Rate: rate, Workers: 2, Prefetch: 2}, succeeds)
	b.deliver("a1", "a2", "a3", "a4", "b1", "b2")
	b.after(time.Second-1, "a1", "b1")
	b.after(1, "a1", "b1", "a2", "b2")

	b = newBench(t, router.Consumer{Rate: rate, Workers: 1}, succeeds)
	b.deliver("a1", "a2", "b1")
	b.after(time.Second-1, "a1")
	b.after(1, "a1", "a2", "b1")
}

func TestAFollowerDoesNotPassAHeadThatWaitsForItsPermit(t *testing.T) {
	byNumber := func(msg *message.Message) string { return msg.UUID[1:] }
	b := newBench(t, router.Consumer{Order: byAccount, Rate: &router.Rate{PerSecond: 1, Key: byNumber}}, succeeds)
	b.deliver("a1", "b1", "b2", "c3")
	b.after(0, "a1", "c3")
	b.after(time.Second, "a1", "c3", "b1", "b2")
}

func TestKeyIsCalledOnceAndMayPanic(t *testing.T) {
	calls := 0
	b := newBench(t, router.Consumer{Rate: &router.Rate{PerSecond: 1, Key: func(*message.Message) string { calls++; panic("oops") }}}, succeeds)
	b.deliver("a", "b", "c")
	b.after(time.Second, "a", "b")
	same(t, "calls of Key", []int{calls}, 3)
}

func TestRetriesUsePermits(t *testing.T) {
	for name, c := range map[string]router.Consumer{
		"by copy": {}, "in order": {Order: byAccount}, "in place": {Queue: topology.Queue{Retry: topology.Retry{Layout: topology.RetryInPlace}}},
	} {
		t.Run(name, func(t *testing.T) {
			c.Rate = &router.Rate{PerSecond: 1.0 / 120}
			b := newBench(t, c, fails)
			b.deliver("a")
			b.countAfter(6*time.Minute-1, 3)
			b.countAfter(1, 4)
			b.wantDead("a")
			same(t, "attempts", []int{len(b.Events(millrace.EventProcessed))}, 4)
		})
	}
}

func TestTheRerunsOfABatchUsePermitsBeforeOtherMessages(t *testing.T) {
	b := newBatchBench(t, router.Consumer{Queue: oneAttempt, Rate: &router.Rate{PerSecond: 1, Burst: 3}}, ofThree, badSpoilsAll)
	b.deliver("a", "b", "bad", "d")
	b.after(2*time.Second-1, "a b bad")
	b.after(1, "a b bad", "a b")
	b.after(time.Second, "a b bad", "a b", "bad")
	b.wantDead("bad")
	b.wantQueued("d")
}

func TestARunThatWaitsForAPermitGoesBack(t *testing.T) {
	for name, end := range map[string]func(*bench){
		"at a pause":        func(b *bench) { b.r.Pause(); must(b.t, b.Advance(0)) },
		"at a shutdown":     func(b *bench) { must(b.t, b.r.Close()) },
		"as the kit closes": func(b *bench) { b.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := newBatchBench(t, router.Consumer{Queue: oneAttempt, Rate: &router.Rate{PerSecond: 1, Burst: 3}}, ofThree, badSpoilsAll)
				b.deliver("a", "b", "bad")
				end(b)
				same(t, "calls, queued", []int{b.calls.Len(), len(b.Queued("orders"))}, 1, 3)
			})
		})
	}
}

func TestDuplicatesAndPoisonNeitherUseNorWaitForAPermit(t *testing.T) {
	c := router.Consumer{Rate: &router.Rate{PerSecond: 1, Burst: 2}, Dedup: &middleware.DedupConfig{}, Poison: middleware.PoisonConfig{JSON: true}}
	b := newBench(t, c, succeeds)
	b.deliver("{", "1", "1", "2", "3", "2", "[", "4")
	b.after(0, "1", "2")
	b.wantDead("{", "[")
	b.wantQueued("3", "4")
	same(t, "duplicates", []int{len(b.Events(millrace.EventDuplicate))}, 2)
}

func TestASharedLimitIsTheLowestAndQueuesTakeTurns(t *testing.T) {
	b := newBench(t, router.Consumer{Rate: &router.Rate{PerSecond: 10, Burst: 5, Shared: "api"}}, succeeds)
	b.limited("orders", router.Rate{PerSecond: 10, Burst: 5, Shared: "api"})
	slowest := b.limited("refunds", router.Rate{PerSecond: 1, Shared: "api"})
	b.deliver("a", "b", "c", "d")
	must(t, b.Deliver("refunds", note("x"), note("y")))
	b.after(time.Second-1, "a")
	b.after(2*time.Second+1, "a", "x", "b", "y")
	must(t, slowest.Close())
	b.after(0, "a", "x", "b", "y")
	b.after(100*time.Millisecond, "a", "x", "b", "y", "c")
}

func TestOtherLimitsAddUp(t *testing.T) {
	b := newBench(t, router.Consumer{Rate: &router.Rate{PerSecond: 1}}, succeeds)
	b.deliver(testrig.Numbers("m", 20)...)
	b.limited("orders", router.Rate{PerSecond: 1})
	b.limited("orders", router.Rate{PerSecond: 1, Shared: "one"})
	b.limited("orders", router.Rate{PerSecond: 1, Shared: "another"})
	b.countAfter(0, 4)
	b.countAfter(2*time.Second, 12)
}

func TestAMessageThatWaitsForAPermitCanExpire(t *testing.T) {
	b := newBench(t, router.Consumer{Queue: topology.Queue{TTL: time.Minute}, Rate: &router.Rate{PerSecond: 1.0 / 100}}, succeeds)
	b.deliver("a", "b", "c")
	b.after(90*time.Second, "a")
	b.deliver("d")
	b.after(10*time.Second, "a", "d")
	b.wantDead("b", "c")
}

func TestStatusHasTheRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, router.Consumer{Rate: &router.Rate{PerSecond: 0.1, Shared: "api", Key: account}}, succeeds)
		b.deliver("a1", "a2", "b1", "b2", "b3", "c1")
		must(t, b.Advance(time.Second))
		status := func() []millrace.RateStatus { return []millrace.RateStatus{*b.r.Status().Consumers[0].Rate} }
		same(t, "the status", status(), millrace.RateStatus{
			PerSecond: 0.1, Shared: "api", Waiting: 3, WaitingKeys: 2, OldestSince: time.Now().Add(-time.Second), LargestKey: "b", LargestMessages: 2,
		})
		must(t, b.Advance(time.Hour))
		same(t, "the status", status(), millrace.RateStatus{PerSecond: 0.1, Shared: "api"})
	})
}

func TestWaitingCountsAsNoDelivery(t *testing.T) {
	defer routertest.SetMaxDeliveries(11)()
	b := newBatchBench(t, router.Consumer{Rate: &router.Rate{PerSecond: 1}}, router.Batch{Size: 2, Wait: time.Minute}, allSucceed)
	b.deliver(testrig.Numbers("m", 30)...)
	b.countAfter(10*time.Second, 5)
}

func TestWaitingLogsNothing(t *testing.T) {
	kit, log := routertest.New(), &testrig.Lines{}
	defer kit.Close()
	r, err := router.New(router.Config{Connection: kit.Connection(), Logger: slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelWarn}))})
	must(t, err)
	must(t, r.Handle(router.Consumer{Queue: topology.Queue{Name: "orders"}, Rate: &router.Rate{PerSecond: 1}}, succeeds))
	must(t, kit.Start(r))
	must(t, kit.Deliver("orders", numbered(3)...))
	same(t, "the log", []string{log.String()}, "")
}
