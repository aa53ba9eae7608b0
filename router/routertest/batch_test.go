package routertest_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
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

// newBatchBench logs a call as the ids of its messages.
func newBatchBench(t *testing.T, c router.Consumer, batch router.Batch, handle router.BatchHandler) *bench {
	b := &bench{Kit: routertest.New(), t: t}
	t.Cleanup(b.Close)
	c.Queue.Name = "orders"
	b.r = b.replica(func(r *router.Router) error {
		return r.HandleBatch(c, batch, func(ctx context.Context, msgs []*message.Message) error {
			b.calls.Add(strings.Join(uuids(msgs), " "))
			return handle(ctx, msgs)
		})
	})
	return b
}

// replica starts another router on the kit.
func (b *bench) replica(add func(*router.Router) error) *router.Router {
	r, err := router.New(router.Config{Connection: b.Connection(), Logger: testrig.Quiet()})
	must(b.t, err)
	must(b.t, add(r))
	must(b.t, b.Start(r))
	return r
}

func (b *bench) deliver(ids ...string) {
	b.t.Helper()
	must(b.t, b.Deliver("orders", booked(ids...)...))
}

func (b *bench) wantQueued(ids ...string) {
	b.t.Helper()
	same(b.t, "queued", uuids(b.Queued("orders")), ids...)
}

func (b *bench) wantDead(ids ...string) {
	b.t.Helper()
	var dead []string
	for _, letter := range b.DeadLetters("orders") {
		dead = append(dead, letter.Message.UUID)
	}
	same(b.t, "dead letters", dead, ids...)
}

func uuids(msgs []*message.Message) (ids []string) {
	for _, msg := range msgs {
		ids = append(ids, msg.UUID)
	}
	return ids
}

var (
	ofThree    = router.Batch{Size: 3, Wait: time.Minute}
	oneAttempt = topology.Queue{Retry: topology.Retry{Attempts: 1}}
)

func TestAFullBatchLeavesAtOnceAndAPartAfterItsWait(t *testing.T) {
	b := newBatchBench(t, router.Consumer{}, ofThree, allSucceed)
	b.deliver("c", "b", "a", "d", "e", "f", "g")
	b.after(time.Second, "c b a", "d e f")
	b.deliver("h")
	b.after(59*time.Second-1, "c b a", "d e f")
	b.after(1, "c b a", "d e f", "g h")
}

func TestABatchStaysWithinMaxBytes(t *testing.T) {
	b := newBatchBench(t, router.Consumer{}, router.Batch{MaxBytes: 4}, allSucceed)
	b.deliver("aa", "bb", "ccc", "dd", "large", "e")
	b.after(0, "aa bb", "ccc", "dd", "large")
}

func TestAPartBatchLeavesAtAPauseAndAGracefulShutdown(t *testing.T) {
	b := newBatchBench(t, router.Consumer{Dedup: &middleware.DedupConfig{}}, ofThree, badFailsAlone)
	b.deliver("a")
	b.r.Pause()
	b.after(0, "a")
	b.r.Resume()
	b.deliver("b", "b", "bad", "bad")
	must(t, b.r.Close())
	b.after(0, "a", "b bad", "bad") // the copy of a message that failed is no duplicate
	b.wantQueued()
}

func TestClosingTheKitRunsNoPartBatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // which fails if a goroutine is left
		b := newBatchBench(t, router.Consumer{Dedup: &middleware.DedupConfig{}}, ofThree, allSucceed)
		b.deliver("a", "a", "b")
		b.Close()
		same(t, "calls", b.calls.All())
		same(t, "queued", []int{len(b.Queued("orders"))}, 3)
	})
}

func TestClosingTheKitCancelsABatchThatRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var cause error
		b := newBatchBench(t, router.Consumer{}, ofThree, func(ctx context.Context, _ []*message.Message) error {
			<-ctx.Done()
			cause = ctx.Err()
			return cause
		})
		go func() { _ = b.Deliver("orders", booked("a", "b", "c")...) }()
		synctest.Wait()
		b.Close()
		if synctest.Wait(); !errors.Is(cause, context.Canceled) || len(b.Queued("orders")) != 3 {
			t.Errorf("it ended with %v, and %d are queued", cause, len(b.Queued("orders")))
		}
	})
}

func TestAFailedBatchCountsOnceAndTheProbeLeavesAtOnce(t *testing.T) {
	down := true
	c := router.Consumer{Breaker: &middleware.BreakerConfig{Threshold: 2, Recovery: 10 * time.Second}}
	b := newBatchBench(t, c, ofThree, func(context.Context, []*message.Message) error {
		if down {
			return errFlaky
		}
		return nil
	})
	b.deliver("a", "b", "c")
	same(t, "openings", []int{len(b.Events(millrace.EventBreakerOpened))}, 0)
	b.deliver("d", "e", "f")
	same(t, "openings", []int{len(b.Events(millrace.EventBreakerOpened))}, 1)
	down = false
	calls := b.calls.All()
	b.after(10*time.Second-1, calls...)
	must(t, b.Advance(1))
	if since := b.calls.All()[len(calls):]; len(since) != 2 || since[0] != "a" {
		t.Errorf("the probe and one full batch should have run: %q", since)
	}
}

func TestOnlyHeadsAreGatheredAndFollowersDoNotWaitAnew(t *testing.T) {
	b := newBatchBench(t, router.Consumer{Order: byAccount}, ofThree, badFailsAlone)
	b.deliver("a1", "a2", "b-bad", "b2", "a3")
	b.after(time.Minute - 1)
	b.after(1, "a1 b-bad", "a2", "a3")
	b.wantQueued("b2")
}

func TestFollowersWaitAnewOnlyWhileTheRateHoldsMessagesUp(t *testing.T) {
	b := newBatchBench(t, router.Consumer{Order: byAccount, Rate: &router.Rate{PerSecond: 1.0 / 3600, Burst: 3}}, ofThree, allSucceed)
	b.deliver("a1", "a2", "a3")
	b.after(time.Minute - 1)
	b.deliver("b1", "b2")
	b.after(1, "a1 b1")
	b.after(time.Minute, "a1 b1", "a2")

	b = newBatchBench(t, router.Consumer{Order: byAccount, Rate: &router.Rate{PerSecond: 1, Burst: 3}}, ofThree, allSucceed)
	b.deliver("a1", "a2", "a3")
	b.after(time.Minute, "a1", "a2", "a3")
}

func TestAReplicaOfAnOrderedQueueStandsByUntilAPause(t *testing.T) {
	b := newBatchBench(t, router.Consumer{Order: byAccount}, ofThree, allSucceed)
	b.replica(func(r *router.Router) error {
		return r.Handle(router.Consumer{Queue: topology.Queue{Name: "orders"}, Order: byAccount}, b.logsAs("standby "))
	})
	b.deliver("a1", "a2")
	b.after(0)
	b.r.Pause()
	b.after(0, "a1", "standby a2")
}

func TestTheNextReplicaDoesNotPassAMemberThatWaitsForItsRetry(t *testing.T) {
	b := newBatchBench(t, router.Consumer{Order: byAccount}, ofThree, badFailsAlone)
	b.deliver("a-bad", "a2", "b1", "c1")
	must(t, b.r.Close())
	b.replica(func(r *router.Router) error {
		return r.Handle(router.Consumer{Queue: topology.Queue{Name: "orders"}, Order: byAccount}, b.logsAs("next "))
	})
	b.after(time.Hour, "a-bad b1 c1", "next a-bad", "next a2")
}

func TestABatchThatTimesOutIsSplit(t *testing.T) {
	for name, honours := range map[string]bool{"honours its context": true, "is abandoned": false} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				over := make(chan struct{})
				defer close(over)
				b := newBatchBench(t, router.Consumer{Queue: oneAttempt}, ofThree, func(ctx context.Context, msgs []*message.Message) error {
					if hasBad(msgs) {
						<-map[bool]<-chan struct{}{true: ctx.Done(), false: over}[honours]
					}
					return nil
				})
				b.deliver("a", "bad", "c")
				b.after(0, "a bad c", "a bad", "c", "a", "bad")
				b.wantDead("bad")
			})
		})
	}
}

func TestABatchRestsOnTheClockWhileTooManyHandlersAreAbandoned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		over := make(chan struct{})
		b := newBatchBench(t, router.Consumer{MaxAbandoned: 1}, router.Batch{Size: 2}, func(context.Context, []*message.Message) error {
			<-over
			return nil
		})
		b.deliver("a", "b", "c", "d")
		b.after(0, "a b")
		close(over)
		synctest.Wait()
		b.after(time.Hour, "a b", "a b", "c d")
	})
}

func TestOneBadMessageAmongManyMakesOneDeadLetter(t *testing.T) {
	for _, size := range []int{100, 2000} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			handled := 0
			b := newBatchBench(t, router.Consumer{}, router.Batch{Size: size}, func(_ context.Context, msgs []*message.Message) error {
				if hasBad(msgs) {
					panic("oops")
				}
				handled += len(msgs)
				return nil
			})
			ids := testrig.Numbers("m", 2000)
			ids[1234] = "bad"
			b.deliver(ids...)
			must(t, b.Advance(time.Hour))
			b.wantDead("bad")
			same(t, "handled", []int{handled}, 1999)
		})
	}
}
