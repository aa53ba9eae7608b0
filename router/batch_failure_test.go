package router_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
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
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestOneBadMessageInABatchMakesOneDeadLetter(t *testing.T) {
	t.Parallel()
	for _, attempts := range []int{1, 2, 5} {
		t.Run(fmt.Sprint(attempts, " attempts"), func(t *testing.T) {
			b, good := newBatchRig(t), testrig.Numbers("m", 1999)
			b.Queue.Retry.Attempts = attempts
			b.backlog(among(good, "bad")...)
			b.start(router.Consumer{}, router.Batch{Size: 100, Wait: 50 * time.Millisecond}, b.storeOr(failingWith(errFlaky)))
			if failure := b.finish(good, "bad")["bad"]; failure.Attempts != attempts {
				t.Errorf("it was parked after %d attempts", failure.Attempts)
			}
		})
	}
}

func TestNoFailureOfAWholeBatchParksANeighbour(t *testing.T) {
	t.Parallel()
	over := make(chan struct{})
	t.Cleanup(func() { close(over) })
	const timeout = 300 * time.Millisecond
	for name, c := range map[string]struct {
		fail     func(context.Context) error
		attempts int
		consumer router.Consumer
		layout   topology.RetryLayout
		cause    string
		spent    int
	}{
		"panic":      {fail: func(context.Context) error { panic("boom") }, attempts: 2, cause: "boom", spent: 2},
		"Goexit":     {fail: func(context.Context) error { runtime.Goexit(); return nil }, attempts: 1, cause: "Goexit", spent: 1},
		"Permanent":  {fail: failingWith(millrace.Permanent(errFlaky)), attempts: 5, cause: "flaky", spent: 1},
		"RetryAfter": {fail: failingWith(millrace.RetryAfter(errFlaky, testrig.Delay)), attempts: 2, cause: "flaky", spent: 2},
		"in place":   {fail: failingWith(errFlaky), attempts: 5, layout: topology.RetryInPlace, cause: "flaky", spent: 5},
		"by reject":  {fail: failingWith(errFlaky), attempts: 2, layout: topology.RetryByReject, cause: "flaky", spent: 2},
		"RetryIf": {
			fail: failingWith(errFlaky), attempts: 5, cause: "flaky", spent: 1,
			consumer: router.Consumer{RetryIf: func(error, int) bool { return false }},
		},
		"timeout": {
			fail: func(ctx context.Context) error { <-ctx.Done(); return nil }, attempts: 2, cause: "timed out", spent: 2,
			consumer: router.Consumer{Timeout: timeout},
		},
		"ignored timeout": {
			fail: func(context.Context) error { <-over; return nil }, attempts: 1, cause: "timed out", spent: 1,
			consumer: router.Consumer{Timeout: timeout},
		},
	} {
		t.Run(name, func(t *testing.T) {
			b, good := newBatchRig(t), []string{"a", "b", "c"}
			b.Queue.Retry.Attempts, b.Queue.Retry.Layout = c.attempts, c.layout
			b.backlog(among(good, "bad")...)
			b.start(c.consumer, router.Batch{Size: 4, Wait: 50 * time.Millisecond}, b.storeOr(c.fail))
			if failure := b.finish(good, "bad")["bad"]; failure.Attempts != c.spent || !strings.Contains(failure.Error, c.cause) {
				t.Errorf("it was parked with %+v", failure)
			}
		})
	}
}

func TestDiscardForAWholeBatchDropsNoNeighbour(t *testing.T) {
	b, good := newBatchRig(t), testrig.Numbers("m", 7)
	b.backlog(among(good, "bad")...)
	b.start(router.Consumer{}, router.Batch{Size: 8, Wait: longWait}, b.storeOr(failingWith(millrace.Discard(errFlaky))))
	b.Events.Wait(t, millrace.EventDropped, 1)
	b.finish(good)
}

func TestSnoozeForAWholeBatchSpendsNoAttempt(t *testing.T) {
	b, good := newBatchRig(t), testrig.Numbers("m", 4)
	b.Queue.Retry.Attempts = 1
	b.backlog(good...)
	b.start(router.Consumer{}, router.Batch{Size: 4, Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
		if b.calls.Len() == 1 {
			return millrace.Snooze(testrig.Delay)
		}
		return b.store(ctx, msgs)
	})
	b.finish(good)
	equal(t, "sizes", b.sizes(), 4, 4)
}

func TestSeveralBadMessagesInEachBatchAreAllFound(t *testing.T) {
	b, good, bad := newBatchRig(t), testrig.Numbers("m", 90), testrig.Numbers("bad", 10)
	b.backlog(among(good, bad...)...)
	b.start(router.Consumer{}, router.Batch{Size: 50, Wait: shortWait}, b.storeOr(failingWith(errFlaky)))
	b.finish(good, bad...)
}

func TestAnOutageThatIsShorterThanTheRetriesParksNoneOfABatch(t *testing.T) {
	b, good := newBatchRig(t), testrig.Numbers("m", 50)
	b.backlog(good...)
	b.start(router.Consumer{}, router.Batch{Size: 50, Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
		if middleware.Attempt(msgs[0]) < 3 {
			return errFlaky
		}
		return b.store(ctx, msgs)
	})
	b.finish(good)
	if b.calls.Len() > 7 {
		t.Errorf("the calls had %v messages", b.sizes())
	}
}

// A driver that has the context's deadline on its socket fails just before the context ends.
func TestErrorsByPositionDoNotCountAfterTheDeadline(t *testing.T) {
	b, good := newBatchRig(t), []string{"a", "b", "c"}
	b.Queue.Retry.Attempts = 1
	b.backlog(among(good, "bad")...)
	b.start(router.Consumer{Timeout: 200 * time.Millisecond}, router.Batch{Size: 4, Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
		if !slices.ContainsFunc(msgs, isBadMember) {
			return b.store(ctx, msgs)
		}
		deadline, _ := ctx.Deadline()
		for time.Sleep(time.Until(deadline) - 2*time.Millisecond); time.Now().Before(deadline); {
			continue
		}
		failed := router.BatchErrors{}
		for i := range msgs {
			failed[i] = errors.New("i/o timeout")
		}
		return failed
	})
	mentions(t, errors.New(b.finish(good, "bad")["bad"].Error), "timed out", "i/o timeout")
}

func TestNackingAllOfAFailedBatchBlamesNone(t *testing.T) {
	b, good := newBatchRig(t), []string{"a", "b", "c"}
	b.Queue.Retry.Attempts = 1
	b.backlog(among(good, "bad")...)
	b.start(router.Consumer{}, router.Batch{Size: 4, Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
		err := b.storeOr(failingWith(errFlaky))(ctx, msgs)
		for _, msg := range msgs {
			if err != nil {
				msg.Nack()
			}
		}
		return err
	})
	b.finish(good, "bad")
}

func TestARetryInPlaceThatFailsBeforeItsBatchHasNoExcuse(t *testing.T) {
	b := newBatchRig(t)
	b.Queue.Retry.Layout = topology.RetryInPlace
	b.backlog("bad1", "bad2")
	var keys ids
	dedup := &middleware.DedupConfig{Key: func(*message.Message) (string, error) {
		if keys.Add("") > 2 {
			return "", errFlaky
		}
		return "", nil
	}}
	b.start(router.Consumer{Dedup: dedup}, router.Batch{Size: 2, Wait: longWait}, b.storeOr(failingWith(errFlaky)))
	b.finish(nil, "bad1", "bad2")
}

func TestAFailedBatchCountsOnceForTheBreaker(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]router.BatchHandler{
		"as a whole": func(context.Context, []*message.Message) error { return errFlaky },
		"by position": func(context.Context, []*message.Message) error {
			return router.BatchErrors{0: errFlaky, 1: errFlaky, 2: errFlaky}
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBatchRig(t)
			b.Queue.Retry.Delays = topology.FixedDelay(time.Hour)
			b.start(router.Consumer{Breaker: &middleware.BreakerConfig{Threshold: 3, Recovery: time.Hour}}, router.Batch{Size: 3, Wait: longWait}, fail)
			for batches := 1; batches <= 3; batches++ {
				b.Events.WantNone(t, millrace.EventBreakerOpened)
				b.Send("a", "b", "c")
				b.Events.Wait(t, millrace.EventRetried, 3*batches)
			}
			b.Events.Wait(t, millrace.EventBreakerOpened, 1)
		})
	}
}

func TestTheProbeOfABreakerDoesNotWaitForABatchAndAnOutageParksNothing(t *testing.T) {
	b, good := newBatchRig(t), testrig.Numbers("m", 5)
	b.Queue.Retry.Attempts = 2
	b.backlog(good...)
	var up atomic.Bool
	breaker := &middleware.BreakerConfig{Threshold: 1, Recovery: testrig.Delay}
	b.start(router.Consumer{Breaker: breaker}, router.Batch{Size: 5, Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
		if !up.Load() {
			return errFlaky
		}
		return b.store(ctx, msgs)
	})
	b.Events.Wait(t, millrace.EventBreakerOpened, 4)
	equal(t, "sizes", b.sizes()[:4], 5, 1, 1, 1)
	up.Store(true)
	b.Events.Wait(t, millrace.EventBreakerClosed, 1)
	b.joined.Wait(t, b.calls.Len()+4+4) // the first call had 5, and 4 are left
	must(t, b.rt.Close())
	b.finish(good)
}

func TestABadMessageInEveryBatchLeavesTheBreakerClosed(t *testing.T) {
	b, good := newBatchRig(t), testrig.Numbers("m", 90)
	b.Queue.Retry.Delays = topology.FixedDelay(time.Hour)
	b.start(router.Consumer{Breaker: &middleware.BreakerConfig{Recovery: time.Hour}}, router.Batch{Size: 10, Wait: longWait}, b.storeOr(failingWith(errFlaky)))
	for i, part := range slices.Collect(slices.Chunk(good, 9)) {
		b.Send(among(part, "bad")...)
		b.Events.Wait(t, millrace.EventProcessed, 10*(i+1))
		if len(b.Events.Of(millrace.EventBreakerOpened)) > 0 {
			t.Fatalf("batch %d opened the breaker", i+1)
		}
	}
}

func TestBehindABreakerTheBadMessageOfABatchIsStillParked(t *testing.T) {
	b := newBatchRig(t)
	b.backlog("a", "bad", "b")
	b.start(router.Consumer{Breaker: &middleware.BreakerConfig{Recovery: testrig.Delay}}, router.Batch{Size: 10, Wait: shortWait}, b.storeOr(failingWith(errFlaky)))
	good := []string{"a", "b"}
	testbroker.Eventually(t, "the dead letter", func() bool {
		good = append(good, fmt.Sprint(len(good)))
		b.Send(good[len(good)-1])
		return len(b.Events.Of(millrace.EventParked)) > 0
	})
	b.finish(good, "bad")
}

func TestACutConnectionGivesBackABatchThatIsBeingGathered(t *testing.T) {
	b := newBatchRig(t)
	proxy := b.Proxy()
	b.start(router.Consumer{}, router.Batch{Size: 3, Wait: longWait}, b.store)
	b.Send("a", "b")
	b.joined.Wait(t, 2)
	proxy.Cut()
	b.joined.Wait(t, 4)
	b.Send("c")
	b.finish([]string{"a", "b", "c"})
	b.Events.WantNone(t, millrace.EventRetried)
}

func TestACutConnectionParksNoneOfABatchThatIsRunning(t *testing.T) {
	b, gate := newBatchRig(t), testrig.NewGate(t)
	b.Queue.Retry.Attempts = 1
	proxy := b.Proxy()
	b.backlog("a", "b", "c")
	b.start(router.Consumer{}, router.Batch{Size: 3, Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
		if b.calls.Len() == 1 {
			return errors.Join(gate.Handle(msgs[0]), errFlaky)
		}
		return b.store(ctx, msgs)
	})
	gate.Started.Wait(t, 1)
	proxy.Cut()
	b.Events.Wait(t, millrace.EventRecovered, 1)
	gate.Open()
	b.finish([]string{"a", "b", "c"})
}

func TestARefusedDeadLetterHoldsOnlyItsOwnMember(t *testing.T) {
	b, good, bad := newBatchRig(t), testrig.Numbers("m", 60), testrig.Numbers("bad", 12) // more than the prefetch
	b.Queue.DeadLetter.MaxLength = 1
	b.backlog(among(good, bad...)...)
	fillers := fillDeadLetterQueue(b.Rig)
	b.start(router.Consumer{Prefetch: 8}, router.Batch{Size: 4, Wait: shortWait}, b.storeOr(failingWith(millrace.Permanent(errFlaky))))
	waitForAll(t, &b.stored, good)
	b.Events.Wait(t, millrace.EventHeld, 1)
	must(t, promptly(t, b.rt.Close))
	testbroker.Eventually(t, "the bad messages to be kept", func() bool {
		return b.Node.Depth(t, b.Queue.Name)+b.Node.Depth(t, b.DLQ()) == len(bad)+fillers
	})
}

// A solitary run stops the whole process, so this test is not parallel.
func TestASuspectIsABatchByItselfAtOnce(t *testing.T) {
	b := &batchRig{Rig: testrig.On(t, testbroker.Shared(t)), t: t}
	b.Declare()
	b.SendSuspect("suspect", 1)
	b.start(router.Consumer{}, router.Batch{Wait: longWait}, b.store)
	b.finish([]string{"suspect"})
}
