package router_test

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
)

func newOrderedBatchRig(t *testing.T, backlog ...string) *batchRig {
	b := newBatchRig(t)
	b.Queue.Ordered = true
	b.backlog(backlog...)
	return b
}

func TestFailuresInBatchesReorderNothing(t *testing.T) {
	t.Parallel()
	for _, whole := range []bool{false, true} {
		t.Run(fmt.Sprint("whole ", whole), func(t *testing.T) {
			sent := keyed("m", 200, 20)
			b := newOrderedBatchRig(t, sent...)
			b.start(router.Consumer{Order: byKey()}, router.Batch{Size: 8, Wait: shortWait}, func(ctx context.Context, msgs []*message.Message) error {
				failed, keys := router.BatchErrors{}, map[string]bool{}
				for i, msg := range msgs {
					key, _ := keyOf(msg.UUID)
					if keys[key] = true; slices.Index(sent, msg.UUID)%13 == 0 && middleware.Attempt(msg) < 3 {
						failed[i] = errFlaky
					}
				}
				if len(keys) < len(msgs) {
					t.Errorf("a key is twice in %v", idsOfBatch(msgs))
				}
				if whole && len(failed) > 0 {
					return errFlaky
				}
				for i, msg := range msgs {
					if failed[i] == nil {
						b.stored.Add(msg.UUID)
					}
				}
				return failed
			})
			b.stored.Wait(t, len(sent))
			must(t, b.rt.Close())
			equal(t, "out of order", outOfOrder(b.stored.All()))
			if b.stored.Len() != len(sent) || slices.Max(b.sizes()) < 2 {
				t.Errorf("%d were stored, in batches of %v", b.stored.Len(), b.sizes())
			}
		})
	}
}

func TestABadMessageInABatchHoldsUpOnlyItsOwnKey(t *testing.T) {
	t.Parallel()
	for _, block := range []bool{false, true} {
		t.Run(fmt.Sprint("Block ", block), func(t *testing.T) {
			others := keyed("m", 12, 3)
			b := newOrderedBatchRig(t, append([]string{"bad-x-0", "m-x-1"}, others...)...)
			order, cured := byKey(), new(atomic.Bool)
			order.Block = block
			b.start(router.Consumer{Order: order}, router.Batch{Size: 4, Wait: shortWait}, func(ctx context.Context, msgs []*message.Message) error {
				if !cured.Load() && slices.ContainsFunc(msgs, isBadMember) {
					return errFlaky
				}
				return b.store(ctx, msgs)
			})
			waitForAll(t, &b.stored, others)
			want, kind := []string{"m-x-1"}, millrace.EventParked
			if block {
				want, kind = []string{"bad-x-0", "m-x-1"}, millrace.EventKeyBlocked
			}
			b.Events.Wait(t, kind, 1)
			cured.Store(true)
			waitForAll(t, &b.stored, want)
			must(t, b.rt.Close())
			equal(t, "its key", ofKey("x", b.stored.All()), want...)
			for _, e := range b.Events.Of(kind) {
				equal(t, string(kind), []string{e.MessageID}, "bad-x-0")
			}
		})
	}
}

// With a Wait for each, this would take 100 s.
func TestTheMessagesOfABusyKeyDoNotEachWaitForABatch(t *testing.T) {
	sent := keyed("m", 200, 1)
	b := newOrderedBatchRig(t, sent...)
	b.start(router.Consumer{Order: byKey()}, router.Batch{Wait: 500 * time.Millisecond}, b.store)
	equal(t, "stored", b.stored.Wait(t, len(sent)), sent...)
}

func TestACutConnectionCancelsAnOrderedBatchAndReordersNothing(t *testing.T) {
	sent := keyed("m", 12, 3)
	b := newOrderedBatchRig(t, sent...)
	proxy := b.Proxy()
	b.start(router.Consumer{Order: byKey()}, router.Batch{Size: 3, Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
		if b.calls.Len() == 1 {
			proxy.Cut()
			<-ctx.Done()
			return router.BatchErrors{0: ctx.Err(), 1: ctx.Err(), 2: millrace.Permanent(ctx.Err())}
		}
		return b.store(ctx, msgs)
	})
	waitForAll(t, &b.stored, sent)
	equal(t, "out of order", outOfOrder(b.stored.All()))
	b.Events.WantNone(t, millrace.EventRetried, millrace.EventParked)
}

func TestAShutdownDuringASearchReordersNothing(t *testing.T) {
	sent, gate := keyed("m", 8, 4), testrig.NewGate(t)
	b := newBatchRig(t)
	b.Queue.Ordered, b.Queue.Retry.Attempts = true, 1
	b.backlog(sent...)
	b.start(router.Consumer{Order: byKey()}, router.Batch{Size: 4, Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
		if len(msgs) == 4 {
			return errFlaky
		}
		_ = gate.Handle(msgs[0])
		return b.store(ctx, msgs)
	})
	gate.Started.Wait(t, 1)
	closed := make(chan error)
	go func() { closed <- b.rt.Close() }()
	testbroker.Eventually(t, "the drain", func() bool { return b.rt.Status().Consumers[0].State == millrace.Stopped })
	gate.Open()
	must(t, testrig.Await(t, "Close", closed))
	equal(t, "sizes", b.sizes(), 4, 2)

	b.rt = nil
	b.start(router.Consumer{Order: byKey()}, router.Batch{Size: 4, Wait: shortWait}, b.store)
	b.stored.Wait(t, len(sent))
	waitForAll(t, &b.stored, sent)
	equal(t, "out of order", outOfOrder(b.stored.All()))
}

func TestABatchThatIgnoresItsTimeoutKeepsItsKeysUntilItReturns(t *testing.T) {
	b, gate := newBatchRig(t), testrig.NewGate(t)
	b.Queue.Ordered, b.Queue.Retry.Attempts = true, 1
	b.backlog(keyed("m", 4, 2)...)
	b.start(router.Consumer{Order: byKey(), Timeout: 300 * time.Millisecond}, router.Batch{Size: 2, Wait: 200 * time.Millisecond},
		func(ctx context.Context, msgs []*message.Message) error {
			if gate.Started.Len() == 0 {
				return gate.Handle(msgs[0])
			}
			return b.store(ctx, msgs)
		})
	b.stored.Wait(t, 2)
	b.Send("m-other-0")
	equal(t, "stored meanwhile", b.stored.Wait(t, 3), "m-k0-0", "m-k1-0", "m-other-0")
	gate.Open()
	b.stored.Wait(t, 5)
}
