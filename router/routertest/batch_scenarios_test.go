package routertest_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// handleBatch runs one batch at a time, and logs each call. Without a Wait, only a
// batch that has no need to wait leaves before the test on RabbitMQ gives up.
func (s *stage) handleBatch(b router.Batch, do router.BatchHandler) {
	if s.consumer.Workers = b.Size; b.Wait == 0 {
		b.Wait = 5 * time.Minute
	}
	must(s.T, s.r.HandleBatch(s.consumer, b, func(ctx context.Context, msgs []*message.Message) error {
		var members []string
		for _, msg := range msgs {
			members = append(members, fmt.Sprintf("%s #%d", msg.UUID, middleware.Attempt(msg)))
		}
		s.log.Add(strings.Join(members, ", "))
		return do(ctx, msgs)
	}))
}

func allSucceed(context.Context, []*message.Message) error { return nil }

func hasBad(msgs []*message.Message) bool {
	return slices.ContainsFunc(msgs, func(msg *message.Message) bool { return strings.HasSuffix(msg.UUID, "bad") })
}

// badSpoilsAll fails a batch as a whole.
func badSpoilsAll(_ context.Context, msgs []*message.Message) error {
	if hasBad(msgs) {
		return errFlaky
	}
	return nil
}

func badFailsAlone(_ context.Context, msgs []*message.Message) error {
	failed := router.BatchErrors{}
	for i := range msgs {
		if hasBad(msgs[i : i+1]) {
			failed[i] = errFlaky
		}
	}
	return failed
}

var batchScenarios = map[string]scenario{
	"a full batch": {func(s *stage) {
		s.handleBatch(router.Batch{Size: 3}, allSucceed)
		s.send("c", "a", "b")
	}, []string{"c #1, a #1, b #1"}},

	"a message that is larger than a batch": {func(s *stage) {
		s.handleBatch(router.Batch{Size: 3, MaxBytes: 4}, allSucceed)
		s.send("large")
	}, []string{"large #1"}},

	"a member is retried by itself": {func(s *stage) {
		s.consumer.Queue.Retry = topology.Retry{Attempts: 2, Delays: topology.FixedDelay(step)}
		s.handleBatch(router.Batch{Size: 2, Wait: 10 * step}, badFailsAlone)
		s.send("a", "bad")
	}, []string{"a #1, bad #1", "bad retried in 100ms", "bad #2", "bad parked exhausted", "dead: bad"}},

	"a failed batch is split": {func(s *stage) {
		s.consumer.Queue.Retry = topology.Retry{Attempts: 1}
		s.handleBatch(router.Batch{Size: 4}, badSpoilsAll)
		s.send("a", "b", "c", "bad")
	}, []string{"a #1, b #1, c #1, bad #1", "a #1, b #1", "c #1, bad #1", "c #1", "bad #1", "bad parked exhausted", "dead: bad"}},

	"a member's duplicate waits outside the batch": {func(s *stage) {
		s.consumer.Dedup = &middleware.DedupConfig{}
		s.handleBatch(router.Batch{Size: 2, Wait: step}, allSucceed)
		s.send("a", "a")
	}, []string{"a #1", "a duplicate"}},

	"a batch has only the heads of keys": {func(s *stage) {
		s.consumer.Queue.Ordered, s.consumer.Order = true, byAccount
		s.handleBatch(router.Batch{Size: 2}, allSucceed)
		s.early = append(s.early, s.sender("", s.Queue.Name, booked("a1", "a2", "b1", "b2")...))
	}, []string{"a1 #1, b1 #1", "a2 #1, b2 #1"}},

	"a queue that is one key does not wait for a batch": {func(s *stage) {
		s.consumer.Queue.Ordered = true
		s.handleBatch(router.Batch{Size: 2}, allSucceed)
		s.send("a", "b")
	}, []string{"a #1", "b #1"}},
}
