package middleware_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testdedup"
	"github.com/millrace-go/millrace/middleware"
)

func TestMemoryStoreConforms(t *testing.T) {
	testdedup.Run(t, func(_ *testing.T, ttl time.Duration) middleware.DedupStore {
		return middleware.NewMemoryStore(100, ttl)
	})
}

func TestDedupKeyIsTheUsersElseTheIDElseTheBody(t *testing.T) {
	type config = middleware.DedupConfig
	byType := config{Key: func(msg *message.Message) (string, error) { return msg.Metadata[millrace.MetadataType], nil }}
	sent := func(kind, id, body string) amqp.Delivery {
		return amqp.Delivery{Type: kind, MessageId: id, Body: []byte(body)}
	}
	long := strings.Repeat("k", 200)
	for name, c := range map[string]struct {
		config config
		a, b   amqp.Delivery
		calls  int
	}{
		"the same id":        {config{}, sent("", "a", "1"), sent("", "a", "2"), 1},
		"another id":         {config{}, sent("", "a", "1"), sent("", "b", "1"), 2},
		"the same long id":   {config{}, sent("", long, "1"), sent("", long, "2"), 1},
		"another long id":    {config{}, sent("", long+"a", "1"), sent("", long+"b", "1"), 2},
		"the same body":      {config{}, sent("", "", "1"), sent("", "", "1"), 1},
		"no body hash":       {config{NoBodyHash: true}, sent("", "", "1"), sent("", "", "1"), 2},
		"the same key":       {byType, sent("k", "a", "1"), sent("k", "b", "2"), 1},
		"another key":        {byType, sent("k", "a", "1"), sent("l", "a", "1"), 2},
		"no key":             {byType, sent("", "a", "1"), sent("", "a", "2"), 1},
		"a key is not an id": {byType, sent("a", "b", "1"), sent("", "a", "1"), 2},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			w.config.Dedup = &c.config
			w.run(w.wrap(returning(nil)), c.a, c.b)
			equal(t, "calls", w.calls.Len(), c.calls)
			equal(t, "duplicate events", w.count(millrace.EventDuplicate), 2-c.calls)
		})
	}
}

func TestDedupTellsSimilarBodiesApart(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		handle := w.wrap(returning(nil), middleware.Dedup)
		for n := range 10_000 {
			w.deliver(handle, message.NewMessage("", fmt.Appendf(nil, `{"order_id":%d}`, n)))
		}
		equal(t, "calls", w.calls.Len(), 10_000)
	})
}

func TestDedupForgetsBySizeAndAge(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Dedup = &middleware.DedupConfig{Size: 2, TTL: time.Minute}
		handle := w.wrap(returning(nil))
		w.run(handle, order("a"), order("b"), order("c"), order("b"), order("a"))
		equal(t, "calls once a is evicted", w.calls.Len(), 4)
		time.Sleep(time.Minute - time.Nanosecond)
		w.run(handle, order("a"))
		equal(t, "calls within the TTL", w.calls.Len(), 4)
		time.Sleep(time.Nanosecond)
		w.run(handle, order("a"))
		equal(t, "calls after it", w.calls.Len(), 5)
	})
}

func TestDedupIsScopedToTheHandler(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Dedup = &middleware.DedupConfig{Store: middleware.NewMemoryStore(10, time.Hour)}
		for _, name := range []string{"email", "audit", "email"} {
			w.config.Name = name
			w.run(w.wrap(returning(nil)), order("a"))
		}
		equal(t, "calls", w.calls.Len(), 2)
	})
}

func TestDedupCountsOnlySuccess(t *testing.T) {
	for name, first := range map[string]func(*message.Message) error{
		"an error":  func(*message.Message) error { return errBoom },
		"a parking": func(*message.Message) error { return millrace.Permanent(errBoom) },
		"a panic":   func(*message.Message) error { panic("oops") },
		"a nack":    func(msg *message.Message) error { msg.Nack(); return nil },
		"late nil":  func(msg *message.Message) error { <-msg.Context().Done(); return nil },
	} {
		for place, layers := range map[string][]builder{
			"in the stack": nil,
			"outermost":    {middleware.Dedup, middleware.DeadLetter, middleware.Retry, middleware.Timeout},
			"innermost":    {middleware.DeadLetter, middleware.Retry, middleware.Timeout, middleware.Dedup},
		} {
			timedCase(t, name+" "+place, func(t *testing.T, w *world) {
				w.config.Dedup = &middleware.DedupConfig{}
				handle := w.wrap(noOutput(func(msg *message.Message) error {
					if w.calls.Len() == 1 {
						return first(msg)
					}
					return nil
				}), layers...)
				w.run(handle, order("a"), order("a"), order("a"))
				equal(t, "calls", w.calls.Len(), 2)
			})
		}
	}
}

func TestDedupLosesNoOutputThatFailedToPublish(t *testing.T) {
	watermillRetry := func(middleware.Config) (message.HandlerMiddleware, error) {
		return wmiddleware.Retry{MaxRetries: 1}.Middleware, nil
	}
	for name, layers := range map[string][]builder{
		"by Watermill":               {middleware.Dedup},
		"by Output":                  {middleware.Retry, middleware.Dedup, middleware.Output},
		"by Output further out":      {middleware.Retry, middleware.Output, middleware.Dedup},
		"and retried in the process": {watermillRetry, middleware.Output, middleware.Dedup},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			w.config.Output = &middleware.OutputConfig{Publisher: w, Topic: results}
			w.refuse = func(string) error { return map[bool]error{true: errBoom}[w.offers.Len() == 1] }
			handle := w.wrap(withOutput, layers...)
			w.run(handle, order("a"))
			equal(t, "output", len(w.published()), 1)
			w.run(handle, order("a"))
			equal(t, "calls", w.calls.Len(), 2)
		})
	}
}

func TestConcurrentCopiesWaitForTheFirst(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		handle := w.wrap(noOutput(func(*message.Message) error {
			time.Sleep(time.Second)
			return map[bool]error{true: errBoom}[w.calls.Len() == 1]
		}), middleware.Dedup)
		began := time.Now()
		var copies sync.WaitGroup
		for range 20 {
			copies.Go(func() {
				if w.deliver(handle, read(order("a"))) {
					equal(t, "acked after", time.Since(began), 2*time.Second)
				}
			})
		}
		copies.Wait()
		equal(t, "calls", w.calls.Len(), 2)
		equal(t, "duplicates", w.count(millrace.EventDuplicate), 18)
	})
}

// faultyStore knows no duplicates, and fails as its functions do.
type faultyStore struct{ claim, end func(context.Context) error }

func (s faultyStore) Claim(ctx context.Context, _ string) (middleware.DedupClaim, bool, error) {
	return s, false, s.claim(ctx)
}
func (s faultyStore) Result(context.Context, string) ([]byte, error) { return nil, nil }
func (s faultyStore) Commit(ctx context.Context, _ []byte) error     { return s.end(ctx) }
func (s faultyStore) Release(ctx context.Context) error              { return s.end(ctx) }

func TestStoreThatFailsSpendsNoAttemptAndParksNothing(t *testing.T) {
	for name, fail := range map[string]func(context.Context) error{
		"an error": func(context.Context) error { return errBoom },
		"a panic":  func(context.Context) error { panic("oops") },
		"silence": func(ctx context.Context) error {
			select {
			case <-ctx.Done():
			case <-time.After(time.Hour):
			}
			return ctx.Err()
		},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			back := time.Now().Add(5 * time.Minute)
			w.config.Dedup = &middleware.DedupConfig{Store: faultyStore{end: fail, claim: func(ctx context.Context) error {
				if time.Now().Before(back) {
					return fail(ctx)
				}
				return nil
			}}}
			if took := w.run(w.wrap(returning(nil)), order("a")); took > 6*time.Minute {
				t.Errorf("it took %v", took)
			}
			same(t, "attempts", w.calls.All(), 1)
			equal(t, "dead letters", len(w.takeDead()), 0)
		})
	}
}

func TestKeyThatFailsIsAFailedAttempt(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Dedup = &middleware.DedupConfig{Key: func(*message.Message) (string, error) { panic("oops") }}
		w.run(w.wrap(returning(nil)), order("a"))
		_, failure := w.parked()
		equal(t, "error", failure.Error, "finding the dedup key: panic: oops")
	})
}
