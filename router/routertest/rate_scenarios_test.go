package routertest_test

import (
	"context"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// daily gives no further permit in the hour that a scenario lasts on the kit.
const daily = 1.0 / (24 * 60 * 60)

func account(msg *message.Message) string { return msg.Metadata["account"] }

var rateScenarios = map[string]scenario{
	"a rate keeps the order of one worker, and spends no attempt": {func(s *stage) {
		s.consumer.Rate = &router.Rate{PerSecond: 20}
		s.handle(succeeds)
		s.send("a", "b", "c")
	}, []string{"a #1", "b #1", "c #1"}},

	"a key without a permit is passed": {func(s *stage) {
		s.consumer.Queue.Ordered, s.consumer.Order, s.consumer.Rate = true, byAccount, &router.Rate{PerSecond: daily, Key: account}
		s.handle(succeeds)
		s.early = append(s.early, s.sender("", s.Queue.Name, booked("a1", "a2", "a3", "b1")...))
	}, []string{"a1 #1", "b1 #1"}},

	"duplicates and poison need no permit": {func(s *stage) {
		s.consumer.Rate, s.consumer.Dedup, s.consumer.Poison.JSON = &router.Rate{PerSecond: daily, Burst: 2}, &middleware.DedupConfig{}, true
		s.handle(succeeds)
		s.send("1", "1", "2", "2", "{")
	}, []string{"1 #1", "1 duplicate", "2 #1", "2 duplicate", "{ parked malformed", "dead: {"}},

	"a shared rate": {func(s *stage) {
		s.consumer.Rate = &router.Rate{PerSecond: 20, Shared: s.Queue.Name}
		s.handle(succeeds)
		s.send("a", "b", "c")
	}, []string{"a #1", "b #1", "c #1"}},

	"a retry in place waits for its permit": {func(s *stage) {
		s.consumer.Queue.Retry.Layout, s.consumer.Rate = topology.RetryInPlace, &router.Rate{PerSecond: 4}
		s.handle(failsFirst(1, errFlaky))
		s.send("a", "b")
	}, []string{"a #1", "a retried in 100ms", "a #2", "b #1"}},

	"the parts of a batch wait for permits": {func(s *stage) {
		s.consumer.Queue.Retry, s.consumer.Rate = topology.Retry{Attempts: 1}, &router.Rate{PerSecond: 10, Burst: 2}
		s.handleBatch(router.Batch{Size: 2}, func(ctx context.Context, msgs []*message.Message) error {
			if err := badSpoilsAll(ctx, msgs); err != nil {
				return millrace.Permanent(err)
			}
			return nil
		})
		s.send("a", "bad")
	}, []string{"a #1, bad #1", "a #1", "bad #1", "bad parked permanent", "dead: bad"}},
}
