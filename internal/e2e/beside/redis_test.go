package beside_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill-redisstream/pkg/redisstream"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

func TestMain(m *testing.M) {
	// That subscriber sleeps for 500 ms after a read that closing has cut short, and Close does not wait for it.
	testbroker.Main(m, goleak.IgnoreAnyFunction("github.com/ThreeDotsLabs/watermill-redisstream/pkg/redisstream.(*Subscriber).read"))
}

var errBoom = errors.New("boom")

func run(t *testing.T, r *message.Router) {
	t.Helper()
	go r.Run(context.Background()) //nolint:errcheck // a failure shows as a wait
	testrig.Await(t, "the router", r.Running())
	t.Cleanup(func() { testrig.Must(t, r.Close()) })
}

// streams is a router on a private Redis, whose topic "orders" has a group for each handler.
type streams struct {
	t      *testing.T
	addr   string
	pub    message.Publisher
	router *message.Router
	events testrig.Events
}

func newStreams(t *testing.T) *streams {
	t.Parallel()
	s := &streams{t: t, addr: testbroker.StartRedis(t).Addr(), router: message.NewDefaultRouter(nil)}
	pub, err := redisstream.NewPublisher(redisstream.PublisherConfig{Client: s.client()}, watermill.NopLogger{})
	testrig.Must(t, err)
	s.pub = pub
	return s
}

func (s *streams) client() *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: s.addr})
	s.t.Cleanup(func() { _ = client.Close() })
	return client
}

func (s *streams) subscriber(group string) message.Subscriber {
	sub, err := redisstream.NewSubscriber(redisstream.SubscriberConfig{Client: s.client(), ConsumerGroup: group}, watermill.NopLogger{})
	testrig.Must(s.t, err)
	s.t.Cleanup(func() { _ = sub.Close() })
	return sub
}

// handle returns the log of the group's calls.
func (s *streams) handle(group string, c middleware.Config, handle message.NoPublishHandlerFunc) *testrig.Log[string] {
	c.Queue.Name, c.Publisher, c.Logger, c.OnEvent = "orders", middleware.Adapt(s.pub), testrig.Quiet(), s.events.Record
	stack, err := middleware.Stack(c)
	testrig.Must(s.t, err)
	calls := new(testrig.Log[string])
	s.router.AddNoPublisherHandler(group, "orders", s.subscriber(group), func(msg *message.Message) error {
		calls.Add(msg.UUID)
		return handle(msg)
	}).AddMiddleware(stack...)
	return calls
}

func (s *streams) send(ids ...string) {
	for _, id := range ids {
		testrig.Must(s.t, s.pub.Publish("orders", message.NewMessage(id, []byte(id))))
	}
}

// deadLetters returns the causes of all, once there are n.
func (s *streams) deadLetters(n int) (failures []millrace.Failure) {
	s.t.Helper()
	s.events.Wait(s.t, millrace.EventParked, n)
	entries, err := s.client().XRange(s.t.Context(), "orders.dlq", "-", "+").Result()
	testrig.Must(s.t, err)
	for _, entry := range entries {
		msg, err := redisstream.DefaultMarshallerUnmarshaller{}.Unmarshal(entry.Values)
		testrig.Must(s.t, err)
		failure, _ := millrace.FailureOf(msg)
		failures = append(failures, failure)
	}
	return failures
}

func wantCalls(t *testing.T, calls *testrig.Log[string], want ...string) {
	t.Helper()
	if got := calls.Wait(t, len(want)); !slices.Equal(got, want) {
		t.Errorf("calls: got %v, want %v", got, want)
	}
}

func failBad(msg *message.Message) error {
	if msg.UUID == "bad" {
		return errBoom
	}
	return nil
}

func TestOnRedisStreamsARetryReachesOnlyItsOwnGroup(t *testing.T) {
	for name, retry := range map[string]topology.Retry{"no delay": {Attempts: 2, Delays: []time.Duration{0}}, "the default delays": {Attempts: 2}} {
		t.Run(name, func(t *testing.T) {
			s, c := newStreams(t), middleware.Config{Queue: topology.Queue{Retry: retry}}
			healthy := s.handle("mail", c, func(*message.Message) error { return nil })
			failing := []*testrig.Log[string]{s.handle("billing", c, failBad), s.handle("stock", c, failBad)}
			run(t, s.router)
			s.send("bad")
			s.events.Wait(t, millrace.EventParked, 2)
			s.send("last")

			wantCalls(t, healthy, "bad", "last")
			for _, calls := range failing {
				wantCalls(t, calls, "bad", "bad", "last")
			}
			failures := s.deadLetters(2)
			if len(failures) != 2 || failures[0].Handler == failures[1].Handler || failures[0].Attempts != 2 || failures[0].Error != "boom" {
				t.Errorf("dead letters: %+v", failures)
			}
		})
	}
}

func TestOnRedisStreamsTheOtherMiddlewaresWork(t *testing.T) {
	s := newStreams(t)
	calls := s.handle("billing", middleware.Config{
		Queue: topology.Queue{Retry: topology.Retry{Attempts: 2}}, RetryDelay: func(int, error) time.Duration { return time.Millisecond },
		Timeout: 500 * time.Millisecond, Poison: middleware.PoisonConfig{MaxBytes: 6}, Dedup: &middleware.DedupConfig{},
		Breaker: &middleware.BreakerConfig{Threshold: 10},
	}, func(msg *message.Message) error {
		switch {
		case msg.UUID == "panics":
			panic(millrace.Categorize(errBoom, millrace.CategoryData))
		case msg.UUID == "hangs" && middleware.Attempt(msg) == 1:
			<-msg.Context().Done()
		}
		return nil
	})
	run(t, s.router)
	s.send("once", "once", "too large", "panics", "hangs", "last")
	wantCalls(t, calls, "once", "panics", "panics", "hangs", "hangs", "last")
	if failures := s.deadLetters(2); len(failures) != 2 || failures[0].Reason != millrace.ReasonMalformed || failures[1].Stack == "" {
		t.Errorf("dead letters: %+v", failures)
	}
}
