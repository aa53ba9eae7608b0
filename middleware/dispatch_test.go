package middleware_test

import (
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
)

type (
	routes   = []middleware.Route
	dispatch = middleware.DispatchConfig
)

// runs records which routes ran.
type runs struct{ testrig.Log[string] }

// route does one of its steps at each call, and succeeds once they are used up.
func (r *runs) route(name string, steps ...func(*message.Message) error) middleware.Route {
	var calls testrig.Log[bool]
	return middleware.Route{Name: name, Handler: func(msg *message.Message) error {
		r.Add(name)
		if n := calls.Add(true); n <= len(steps) {
			return steps[n-1](msg)
		}
		return nil
	}}
}

func (r *runs) sorted() []string { return slices.Sorted(slices.Values(r.All())) }

func fails(*message.Message) error        { return errBoom }
func failsForGood(*message.Message) error { return millrace.Permanent(errBoom) }

func (w *world) dispatch(d dispatch) message.NoPublishHandlerFunc {
	w.t.Helper()
	handle, err := middleware.Dispatch(middleware.Config{OnEvent: w.events.Record}, d)
	must(w.t, err)
	return handle
}

func TestDispatchChoosesByTopicAndType(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		var ran runs
		var all routes
		for _, r := range [][3]string{
			{"all", "", ""},
			{"both", "#.created", "v1"},
			{"topic", "order.*", ""},
			{"type", "", "v1"},
			{"other topic", "order", "v1"},
			{"other type", "#", "v2"},
		} {
			route := ran.route(r[0], fails)
			route.Topic, route.Type = r[1], r[2]
			all = append(all, route)
		}
		d := order("a")
		d.Type = "v1"
		w.run(w.wrap(noOutput(w.dispatch(dispatch{Routes: all}))), d)
		same(t, "runs, retries included", ran.sorted(), "all", "all", "both", "both", "topic", "topic", "type", "type")
	})
}

func TestOnlyTheRouteThatFailedRunsAgain(t *testing.T) {
	for name, step := range map[string]func(*message.Message) error{
		"an error": fails,
		"a panic":  func(*message.Message) error { panic("oops") },
		"a nack":   func(msg *message.Message) error { msg.Nack(); return nil },
		"Goexit":   func(*message.Message) error { runtime.Goexit(); return nil },
		"a hang":   func(*message.Message) error { time.Sleep(time.Hour); return nil },
		"late nil": func(msg *message.Message) error { <-msg.Context().Done(); return nil },
		"a change": func(msg *message.Message) error { msg.Payload[0] = 'x'; clear(msg.Metadata); return errBoom },
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			var ran runs
			good := ran.route("good", func(msg *message.Message) error {
				time.Sleep(time.Second)
				equal(t, "its copy", string(msg.Payload)+msg.Metadata[millrace.MetadataExchange], "{}shop")
				return nil
			})
			w.run(w.wrap(noOutput(w.dispatch(dispatch{Routes: routes{ran.route("bad", step), good}}))), order("a"))
			same(t, "runs", ran.sorted(), "bad", "bad", "good")
			same(t, "offers", w.offers.All(), retry1)
		})
	}
}

func TestPermanentRouteLetsOthersRetryAndAloneIsReplayed(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		var ran, reported runs
		handle := w.wrap(noOutput(w.dispatch(dispatch{
			Routes:  routes{ran.route("broken", failsForGood), ran.route("flaky", fails), ran.route("good")},
			OnError: func(route string, _ *message.Message, _ error) { reported.Add(route); panic("changes nothing") },
		})))
		w.run(handle, order("a"))
		same(t, "runs", ran.sorted(), "broken", "flaky", "flaky", "good")
		same(t, "OnError", reported.sorted(), "broken", "flaky")
		_, failure := w.parked()
		equal(t, "error", failure.Error, "broken: boom")

		w.run(handle, w.takeDead()...)
		same(t, "replayed", ran.All()[4:], "broken")
		equal(t, "dead letters", len(w.takeDead()), 0)
	})
}

func TestStopOnErrorKeepsTheOrder(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		var ran runs
		w.run(w.wrap(noOutput(w.dispatch(dispatch{StopOnError: true, Routes: routes{ran.route("a"), ran.route("b", fails), ran.route("c")}}))), order("a"))
		same(t, "runs", ran.All(), "a", "b", "b", "c")
	})
}

func TestUnmatchedMessageIsParkedOrDropped(t *testing.T) {
	for ack, want := range map[bool]millrace.EventKind{false: millrace.EventParked, true: millrace.EventDropped} {
		timedCase(t, string(want), func(t *testing.T, w *world) {
			w.run(w.wrap(noOutput(w.dispatch(dispatch{AckUnmatched: ack, Routes: routes{{Name: "a", Topic: "user.#", Handler: fails}}}))), order("a"))
			equal(t, "reason", w.events.Of(want)[0].Reason, millrace.ReasonUnmatched)
			equal(t, "parked", len(w.takeDead()) == 1, !ack)
			equal(t, "it used its attempts", w.calls.Len() == 3, !ack)
		})
	}
}

func TestGarbageOrForeignProgressSkipsNoRoute(t *testing.T) {
	const progress = "x-handlers-finished"
	for _, headers := range []amqp.Table{
		{progress: `{"a":""}`, millrace.HeaderWorkQueue: "billing"},
		{progress: `{"a":"",`},
		{progress: `{"a":1}`},
		{progress: `null`},
		{progress: int32(7)},
	} {
		timedCase(t, fmt.Sprint(headers), func(t *testing.T, w *world) {
			var ran runs
			w.run(w.wrap(noOutput(w.dispatch(dispatch{Routes: routes{ran.route("a", fails), ran.route("b", fails)}}))), orderWith(headers))
			same(t, "runs", ran.sorted(), "a", "a", "b", "b")
		})
	}
}

func TestNestedRouteOfTheSameNameDoesNotFinishTheOuter(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		var outer, inner runs
		nested := w.dispatch(dispatch{Routes: routes{inner.route("audit"), inner.route("email", fails)}})
		w.run(w.wrap(noOutput(w.dispatch(dispatch{Routes: routes{outer.route("audit", fails), {Name: "orders", Handler: nested}}}))), order("a"))
		same(t, "outer", outer.sorted(), "audit", "audit")
		same(t, "inner", inner.sorted(), "audit", "email", "email")
	})
}

func TestDispatchAloneRemembersInTheMetadata(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		var ran runs
		handle, msg := w.dispatch(dispatch{Routes: routes{ran.route("bad", fails), ran.route("good")}}), message.NewMessage("a", nil)
		equal(t, "fails at first", handle(msg) != nil, true)
		must(t, handle(msg))
		same(t, "runs", ran.sorted(), "bad", "bad", "good")
	})
}
