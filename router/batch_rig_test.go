package router_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
)

// Waits for a batch: one that no test outlasts, and one that many do.
const longWait, shortWait = 5 * time.Minute, 20 * time.Millisecond

// batchRig runs one handler of batches.
type batchRig struct {
	*testrig.Rig
	t  *testing.T
	rt *router.Router

	calls  testrig.Log[[]string]
	stored ids // see store
	joined ids // the messages that have passed the stack
}

func newBatchRig(t *testing.T) *batchRig { return &batchRig{Rig: testrig.New(t), t: t} }

// start adds middlewares to Watermill's router.
func (b *batchRig) start(c router.Consumer, size router.Batch, handle router.BatchHandler, middlewares ...message.HandlerMiddleware) {
	b.t.Helper()
	if b.rt == nil {
		b.rt = b.Router()
	}
	b.rt.Watermill().AddMiddleware(func(next message.HandlerFunc) message.HandlerFunc {
		return func(msg *message.Message) ([]*message.Message, error) {
			b.joined.Add(msg.UUID)
			return next(msg)
		}
	})
	b.rt.Watermill().AddMiddleware(middlewares...)
	c.Queue = b.Queue
	must(b.t, b.rt.HandleBatch(c, size, func(ctx context.Context, msgs []*message.Message) error {
		b.calls.Add(idsOfBatch(msgs))
		return handle(ctx, msgs)
	}))
	b.Run(b.rt)
}

// backlog sends messages before there is a consumer.
func (b *batchRig) backlog(texts ...string) {
	b.Declare()
	b.Send(texts...)
}

// store stands for a transaction that commits.
func (b *batchRig) store(_ context.Context, msgs []*message.Message) error {
	for _, msg := range msgs {
		b.stored.Add(msg.UUID)
	}
	return nil
}

// storeOr fails as a whole if any id starts with "bad".
func (b *batchRig) storeOr(fail func(context.Context) error) router.BatchHandler {
	return func(ctx context.Context, msgs []*message.Message) error {
		if slices.ContainsFunc(msgs, isBadMember) {
			return fail(ctx)
		}
		return b.store(ctx, msgs)
	}
}

func failingWith(err error) func(context.Context) error {
	return func(context.Context) error { return err }
}

func isBadMember(msg *message.Message) bool { return strings.HasPrefix(msg.UUID, "bad") }

func idsOfBatch(msgs []*message.Message) (list []string) {
	for _, msg := range msgs {
		list = append(list, msg.UUID)
	}
	return list
}

func (b *batchRig) sizes() (sizes []int) {
	for _, call := range b.calls.All() {
		sizes = append(sizes, len(call))
	}
	return sizes
}

// finish checks that each good message was stored once, and that only the bad ones were parked.
func (b *batchRig) finish(good []string, bad ...string) map[string]millrace.Failure {
	b.t.Helper()
	testbroker.Eventually(b.t, "every message to be stored or parked", func() bool {
		return b.stored.Len()+len(b.Events.Of(millrace.EventParked)) >= len(good)+len(bad)
	})
	failures, parked := map[string]millrace.Failure{}, []string{}
	for range b.Events.Of(millrace.EventParked) {
		msg, failure := b.DeadLetter()
		failures[msg.UUID], parked = failure, append(parked, msg.UUID)
	}
	b.Finish(b.rt)
	sorted := func(list []string) []string { return slices.Sorted(slices.Values(list)) }
	equal(b.t, "stored", sorted(b.stored.All()), sorted(good)...)
	equal(b.t, "parked", sorted(parked), sorted(bad)...)
	return failures
}

// among spreads the bad ids evenly among the good.
func among(good []string, bad ...string) []string {
	all := slices.Clone(good)
	for i, id := range bad {
		all = slices.Insert(all, (2*i+1)*len(good)/(2*len(bad))+i, id)
	}
	return all
}
