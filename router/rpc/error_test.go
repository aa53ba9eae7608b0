package rpc_test

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology"
)

const errNotFound = rpc.Code("not_found")

var errBoom = errors.New("boom")

func failing(err error) rpc.Command {
	return rpc.NewCommand("", func(*message.Message, int) (int, error) { return 0, err })
}

// ask is a client of another library.
func (w world) ask(request amqp.Publishing) amqp.Delivery {
	request.ReplyTo, request.DeliveryMode = w.Queue.Name+".replies", amqp.Persistent
	_, err := w.Node.Channel(w.t).QueueDeclare(request.ReplyTo, true, false, false, false, nil)
	must(w.t, err)
	w.Publish(request)
	return w.Node.Take(w.t, request.ReplyTo, 1)[0]
}

func TestACodeIsAnAnswerAndNoFailure(t *testing.T) {
	w := newWorld(t)
	w.Queue.Retry.Attempts = 3
	var runs atomic.Int32
	r := w.serve(router.Consumer{Dedup: &middleware.DedupConfig{}, Breaker: &middleware.BreakerConfig{Counts: func(error) bool { return true }}},
		rpc.NewCommand("", func(_ *message.Message, n int) (int, error) {
			runs.Add(1)
			return 0, fmt.Errorf("order\n%d: %w", n, errNotFound)
		}))
	client, to := w.client(rpc.ClientConfig{}), w.to("")
	to.ID = "the same"
	for i := range 60 {
		_, err := rpc.Call[int](t.Context(), client, to, i/2)
		want := rpc.Error{Reason: millrace.ReasonPermanent, Category: millrace.CategoryBusiness, Message: fmt.Sprintf("order\n%d: not_found", i/2), Code: errNotFound}
		if got, ok := errtype.As[*rpc.Error](err); !ok || *got != want || !errors.Is(err, errNotFound) || errors.Is(err, rpc.Code("other")) {
			t.Fatal(err)
		}
	}
	const body = `{"error":{"reason":"permanent","category":"business","message":"order\n7: not_found","code":"not_found"}}`
	if got := w.ask(amqp.Publishing{Body: []byte("7")}); string(got.Body) != body || got.Headers[rpc.HeaderError] == nil {
		t.Errorf("%s with %v", got.Body, got.Headers)
	}
	w.Finish(r)
	w.Events.WantNone(t, millrace.EventRetried, millrace.EventParked, millrace.EventDropped, millrace.EventBreakerOpened)
	for _, e := range w.Events.Of(millrace.EventProcessed) {
		must(t, e.Err)
	}
	if runs.Load() != 31 {
		t.Errorf("%d runs", runs.Load())
	}
}

func TestARequestThatGetsNoResultIsAnsweredAtOnce(t *testing.T) {
	refusing := func(err error) message.HandlerMiddleware {
		return func(message.HandlerFunc) message.HandlerFunc {
			return func(*message.Message) ([]*message.Message, error) { return nil, err }
		}
	}
	swallowing := func(next message.HandlerFunc) message.HandlerFunc {
		return func(msg *message.Message) ([]*message.Message, error) {
			out, _ := next(msg)
			return out, nil
		}
	}
	guard := func(strategy middleware.PoisonStrategy) router.Consumer {
		return router.Consumer{Poison: middleware.PoisonConfig{Strategy: strategy, Check: func(*message.Message) error { return errBoom }}}
	}
	badKey := &middleware.DedupConfig{Key: func(*message.Message) (string, error) { return "", millrace.Discard(errBoom) }}
	const discarded, exhausted = millrace.ReasonDiscarded, millrace.ReasonExhausted
	for name, c := range map[string]struct {
		consumer router.Consumer
		inner    message.HandlerMiddleware
		err      error
		reason   millrace.Reason
		text     string
		parked   bool
	}{
		"discarded":                    {err: millrace.Discard(errBoom), reason: discarded, text: "boom"},
		"discarded by a middleware":    {inner: refusing(millrace.Discard(errBoom)), reason: discarded, text: "boom"},
		"discarded by the dedup key":   {consumer: router.Consumer{Dedup: badKey}, reason: discarded, text: "boom"},
		"a middleware's code":          {inner: refusing(errNotFound), reason: millrace.ReasonPermanent, text: "not_found"},
		"a swallowed error":            {inner: swallowing, err: errBoom, reason: discarded, text: "boom"},
		"dropped by the guard":         {consumer: guard(middleware.PoisonDrop), reason: millrace.ReasonMalformed, text: "boom"},
		"rejected by the guard":        {consumer: guard(middleware.PoisonReject), reason: millrace.ReasonMalformed, text: "boom", parked: true},
		"snoozed past the deadline":    {err: millrace.Snooze(time.Hour), reason: discarded, text: "after the caller's deadline"},
		"RetryAfter past the deadline": {err: millrace.RetryAfter(errBoom, time.Hour), reason: exhausted, text: "boom", parked: true},
		"a middleware's RetryAfter":    {inner: refusing(millrace.RetryAfter(errBoom, time.Hour)), reason: exhausted, text: "boom", parked: true},
		"RetryDelay past the deadline": {
			consumer: router.Consumer{RetryDelay: func(int, error) time.Duration { return time.Hour }}, err: errBoom, reason: exhausted, text: "boom", parked: true,
		},
		"a code under a verdict": {err: millrace.Permanent(errNotFound), reason: millrace.ReasonPermanent, text: "not_found", parked: true},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.Queue.Retry = topology.Retry{Attempts: 2, Delays: topology.FixedDelay(testrig.Delay)}
			r := w.Router()
			if c.consumer.Queue = w.Queue; c.inner != nil {
				r.Watermill().AddMiddleware(c.inner)
			}
			must(t, rpc.Serve(r, c.consumer, failing(c.err)))
			w.Run(r)

			deadline := time.Now().Add(testbroker.Patience).Format(time.RFC3339)
			got := w.ask(amqp.Publishing{Body: []byte("7"), Headers: amqp.Table{rpc.HeaderDeadline: deadline}})
			if got.Headers[rpc.HeaderReason] != string(c.reason) || !strings.Contains(string(got.Body), c.text) {
				t.Errorf("%s with %v", got.Body, got.Headers)
			}
			if c.parked {
				w.DeadLetter()
			}
			if w.Finish(r); w.Node.Depth(t, w.Queue.Name+".replies") != 0 {
				t.Error("it was answered twice")
			}
		})
	}
}

func TestARetryThatTheCallerWillSeeIsMade(t *testing.T) {
	w := newWorld(t)
	w.Queue.Retry = topology.Retry{Attempts: 2, Delays: topology.FixedDelay(time.Hour)}
	var runs atomic.Int32
	w.serve(router.Consumer{}, rpc.NewCommand("", func(*message.Message, int) (int, error) {
		return 7, []error{millrace.Snooze(0), millrace.RetryAfter(errBoom, 0), nil}[runs.Add(1)-1]
	}))
	if n, err := rpc.Call[int](t.Context(), w.client(rpc.ClientConfig{}), w.to(""), 0); n != 7 {
		t.Error(n, err)
	}
}

func TestACallerWhoseClockIsBehindIsToldThatItsRequestExpired(t *testing.T) {
	w := newWorld(t)
	w.serve(router.Consumer{}, failing(nil))
	got := w.ask(amqp.Publishing{Body: []byte("7"), Headers: amqp.Table{rpc.HeaderDeadline: "2020-01-02T00:00:00Z"}})
	if !strings.Contains(string(got.Body), "by the server's clock") {
		t.Errorf("%s", got.Body)
	}
}

func TestAnUnknownCommandUsesTheAttemptsThatItsCallerWillWaitFor(t *testing.T) {
	w := newWorld(t)
	w.Queue.Retry = topology.Retry{Attempts: 5, Delays: []time.Duration{testrig.Delay, time.Hour}}
	w.serve(router.Consumer{}, failing(errBoom))
	_, err := rpc.Call[int](t.Context(), w.client(rpc.ClientConfig{}), w.to("new"), 1)
	if e, ok := errtype.As[*rpc.Error](err); !ok || e.Reason != millrace.ReasonUnmatched {
		t.Error(err)
	}
	if _, failure := w.DeadLetter(); failure.Attempts != 2 {
		t.Errorf("%+v", failure)
	}
}

func TestAPanicWithACodeIsAFailure(t *testing.T) {
	w := newWorld(t)
	w.serve(router.Consumer{}, rpc.NewCommand("", func(*message.Message, int) (int, error) { panic(errNotFound) }))
	if _, err := rpc.Call[int](t.Context(), w.client(rpc.ClientConfig{}), w.to(""), 1); err == nil || errors.Is(err, errNotFound) {
		t.Fatal(err)
	}
	w.DeadLetter()
}
