package middleware_test

import (
	"context"
	"fmt"
	"maps"
	"math"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

func TestRetryFollowsTheDelaysAndThenParks(t *testing.T) {
	for name, c := range map[string]struct {
		retry  topology.Retry
		offers []string
		took   time.Duration
	}{
		"the default":         {topology.Retry{}, []string{retry1, retry10, "orders.retry.1m", dlq}, 71 * time.Second},
		"the last repeats":    {topology.Retry{Attempts: 4, Delays: []time.Duration{time.Second, 10 * time.Second}}, []string{retry1, retry10, retry10, dlq}, 21 * time.Second},
		"spare ones":          {topology.Retry{Attempts: 2}, []string{retry1, dlq}, time.Second},
		"one attempt":         {topology.Retry{Attempts: 1}, []string{dlq}, 0},
		"zero is to the tail": {topology.Retry{Attempts: 3, Delays: []time.Duration{0}}, []string{"orders", "orders", dlq}, 0},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			w.config.Queue.Retry = c.retry
			equal(t, "time", w.run(w.wrap(returning(errBoom)), order("a")), c.took)
			same(t, "offers", w.offers.All(), c.offers...)
			same(t, "attempts", w.calls.All(), []int{1, 2, 3, 4}[:len(c.offers)]...)
			equal(t, "retried events", w.count(millrace.EventRetried), len(c.offers)-1)
			_, failure := w.parked()
			equal(t, "reason", failure.Reason, millrace.ReasonExhausted)
		})
	}
}

func TestRetryHoldsNoWorker(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		var seen []string
		took := w.run(w.wrap(noOutput(func(msg *message.Message) error {
			if seen = append(seen, msg.UUID); len(seen) == 1 {
				return errBoom
			}
			return nil
		}), middleware.Retry), order("a"), order("b"))
		same(t, "order", seen, "a", "b", "a")
		equal(t, "time", took, time.Second)
	})
}

func TestPermanentErrorSkipsRetry(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.RetryIf = func(error, int) bool { t.Error("RetryIf was asked"); return true }
		w.run(w.wrap(returning(fmt.Errorf("saving: %w", millrace.Permanent(errBoom)))), order("a"))
		same(t, "offers", w.offers.All(), dlq)
	})
}

func TestRetryIfSeesTheErrorAndTheAttempt(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Queue.Retry.Attempts = 9
		w.config.RetryIf = func(err error, attempt int) bool {
			equal(t, "error", err, errBoom)
			if attempt == 1 {
				panic("counts as yes")
			}
			return attempt < 3
		}
		w.run(w.wrap(returning(errBoom)), order("a"))
		_, failure := w.parked()
		equal(t, "attempts", failure.Attempts, 3)
		equal(t, "reason", failure.Reason, millrace.ReasonPermanent)
	})
}

func TestRetryWithoutDeadLetterKeepsTheMessageAndPauses(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		began := time.Now()
		_, err := w.wrap(returning(errBoom), middleware.Retry)(read(orderWith(amqp.Table{"x-retry-count": "2"})))
		equal(t, "permanent", millrace.IsPermanent(err), true)
		equal(t, "pause", time.Since(began), 250*time.Millisecond)
	})
}

func TestInterruptedWorkSpendsNoAttempt(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		ctx, cancel := context.WithCancel(t.Context())
		msg := read(order("a"))
		msg.SetContext(ctx)
		acked := w.deliver(w.wrap(noOutput(func(*message.Message) error { cancel(); return errBoom })), msg)
		equal(t, "acked", acked, false)
		same(t, "offers", w.offers.All())
		equal(t, "next attempt", middleware.Attempt(msg), 1)
	})
}

func TestRetryThatWouldNotComeBackIsParkedWithTheFix(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Queue.Retry = topology.Retry{Layout: topology.RetryByReject}
		w.run(w.wrap(returning(errBoom)), order("a"))
		_, failure := w.parked()
		equal(t, "category", failure.Category, millrace.CategoryConfiguration)
		contains(t, failure.Error, "use RetryByCopy; the failure: boom")
	})
}

func TestIncomingCountNeverBuysAttempts(t *testing.T) {
	const count = millrace.HeaderRetryCount
	for _, c := range []struct {
		headers amqp.Table
		calls   int
	}{
		{amqp.Table{count: int8(1)}, 2},
		{amqp.Table{count: int64(2)}, 1},
		{amqp.Table{count: 1.0}, 2},
		{amqp.Table{count: amqp.Decimal{Scale: 1, Value: 10}}, 2},
		{amqp.Table{count: " 1 "}, 2},
		{amqp.Table{count: []byte("1")}, 2},
		{amqp.Table{count: "0.5"}, 2},
		{amqp.Table{count: int64(math.MaxInt64)}, 1},
		{amqp.Table{count: "1e999"}, 1},
		{amqp.Table{count: int64(math.MinInt64)}, 3},
		{amqp.Table{count: "-5"}, 3},
		{amqp.Table{count: math.NaN()}, 3},
		{amqp.Table{count: "many"}, 3},
		{amqp.Table{count: nil}, 3},
		{amqp.Table{count: []any{true}, millrace.HeaderFirstFailure: amqp.Table{}}, 3},
		{amqp.Table{count: "2", millrace.HeaderWorkQueue: "billing"}, 3},
		{amqp.Table{millrace.HeaderFailureReason: "another library's"}, 3},
		{amqp.Table{"x-failure-pending": "park"}, 3},
	} {
		timedCase(t, fmt.Sprint(c.headers), func(t *testing.T, w *world) {
			w.run(w.wrap(returning(errBoom)), orderWith(c.headers))
			equal(t, "calls", w.calls.Len(), c.calls)
			_, failure := w.parked()
			equal(t, "first failure", failure.First.IsZero(), false)
		})
	}
}

func TestCopiedMetadataSpendsNoAttemptOfAnotherService(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		forwarded := message.NewMessage("b", nil)
		w.run(w.wrap(noOutput(func(msg *message.Message) error {
			forwarded.Metadata = maps.Clone(msg.Metadata)
			return errBoom
		})), order("a"))
		equal(t, "copied count", forwarded.Metadata[millrace.HeaderRetryCount], "2")

		w.config.Queue.Name = "billing"
		w.deliver(w.wrap(noOutput(func(msg *message.Message) error {
			equal(t, "count", msg.Metadata[millrace.HeaderRetryCount], "0")
			equal(t, "first failure", msg.Metadata[millrace.HeaderFirstFailure], "")
			return nil
		})), forwarded)
		same(t, "attempts", w.calls.All(), 1, 2, 3, 1)
	})
}

func TestRetryCountAloneCountsInTheMetadata(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config = middleware.Config{}
		handle, msg := w.wrap(returning(errBoom), middleware.RetryCount), &message.Message{}
		for range 3 {
			_, err := handle(msg)
			equal(t, "error", err, errBoom)
			time.Sleep(time.Second)
		}
		same(t, "attempts", w.calls.All(), 1, 2, 3)
		equal(t, "count", msg.Metadata[millrace.HeaderRetryCount], "3")
		equal(t, "first", msg.Metadata[millrace.HeaderFirstFailure], "2000-01-01T00:00:00.000Z")
		equal(t, "last", msg.Metadata[millrace.HeaderLastFailure], "2000-01-01T00:00:02.000Z")
	})
}
