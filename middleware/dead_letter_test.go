package middleware_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/wire/wiretest"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

func TestDeadLetterRecordsTheCause(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		var told []millrace.Failure
		w.config.Name = "charge"
		w.config.Park = middleware.ParkConfig{Version: "v1.2.3", OnParked: func(msg *message.Message, f millrace.Failure) {
			equal(t, "id", msg.UUID, "a")
			told = append(told, f)
			panic("changes nothing")
		}}
		began := time.Now().UTC()
		w.run(w.wrap(returning(millrace.Categorize(errBoom, millrace.CategoryBusiness))), order("a"))

		host, _ := os.Hostname()
		want := millrace.Failure{
			Reason: millrace.ReasonExhausted, Category: millrace.CategoryBusiness, Error: "boom", Attempts: 3,
			First: began, Last: began.Add(11 * time.Second),
			Queue: "orders", Exchange: "shop", RoutingKey: "order.created",
			Handler: "charge", Host: host, Worker: strconv.Itoa(os.Getpid()), Version: "v1.2.3",
		}
		_, failure := w.parked()
		equal(t, "failure", failure, want)
		same(t, "OnParked", told, want)
		equal(t, "parked events", w.count(millrace.EventParked), 1)
	})
}

func TestDeadLetterIsTheMessageAsItArrived(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		headers, _ := wiretest.EveryType()
		w.run(w.wrap(noOutput(func(msg *message.Message) error {
			equal(t, "body", string(msg.Payload), "{}")
			msg.UUID, msg.Payload[0] = "changed", 'x'
			clear(msg.Metadata)
			return errBoom
		})), orderWith(headers))
		msg, failure := w.parked()
		equal(t, "message", msg.UUID+string(msg.Payload), "a{}")
		equal(t, "attempts", failure.Attempts, 3)
		for key, want := range headers {
			if got := w.dead[0].Headers[key]; !reflect.DeepEqual(got, want) {
				t.Errorf("header %s is %#v, want %#v", key, got, want)
			}
		}
	})
}

func TestCategoryComesFromTypesOrTheClassifier(t *testing.T) {
	errLimit := errors.New("over the limit")
	for _, c := range []struct {
		err  error
		want millrace.Category
	}{
		{errors.New("timeout: connection refused, invalid config"), millrace.CategoryUnknown},
		{context.DeadlineExceeded, millrace.CategoryTransient},
		{&net.OpError{Op: "dial", Err: errBoom}, millrace.CategoryExternal},
		{millrace.Malformed(errors.New("bad")), millrace.CategoryData},
		{errLimit, millrace.CategoryBusiness},
	} {
		timedCase(t, string(c.want), func(t *testing.T, w *world) {
			w.config.Park.Classify = func(err error) millrace.Category {
				if errors.Is(err, errBoom) {
					panic("falls back")
				}
				return map[bool]millrace.Category{true: millrace.CategoryBusiness}[errors.Is(err, errLimit)]
			}
			w.run(w.wrap(returning(c.err)), order("a"))
			_, failure := w.parked()
			equal(t, "category", failure.Category, c.want)
		})
	}
}

func TestHugeErrorIsClipped(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.run(w.wrap(returning(errors.New("\xff"+strings.Repeat("é", 1<<20))), middleware.DeadLetter), order("a"))
		_, failure := w.parked()
		if n := len(failure.Error); n < 4000 || n > 4096 || !utf8.ValidString(failure.Error) {
			t.Errorf("the error has %d bytes: %.20q", n, failure.Error)
		}
	})
}

func TestDeadLetterGoesToTheConfiguredExchangeAndKey(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Queue.DeadLetter = topology.DeadLetter{Exchange: "dlx/", Key: "orders.dead"}
		w.run(w.wrap(returning(errBoom), middleware.DeadLetter), order("a"))
		same(t, "offers", w.offers.All(), "dlx/orders.dead")
	})
}

func TestReplayStartsAfresh(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.run(w.wrap(noOutput(func(*message.Message) error { panic("old") })), order("a"))
		replayed := time.Now().UTC()
		w.run(w.wrap(returning(errBoom)), w.takeDead()...)
		same(t, "attempts", w.calls.All(), 1, 2, 3, 1, 2, 3)
		_, failure := w.parked()
		equal(t, "first failure", failure.First, replayed)
		equal(t, "stack", failure.Stack, "")
		equal(t, "routing key", failure.RoutingKey, "order.created")
	})
}

type badCategoryError struct{ error }

func (badCategoryError) Category() millrace.Category { panic("no category") }

func TestIsolateParksWhateverGoesWrongInAHandler(t *testing.T) {
	wrappedNil := fmt.Errorf("dialling: %w", (*net.OpError)(nil))
	for name, c := range map[string]struct {
		handle func() error
		text   string
		stack  bool
	}{
		"a panic":                {func() error { panic("oops") }, "panic: oops", true},
		"a huge panic":           {func() error { panic(strings.Repeat("x", 1<<20)) }, "panic: xxx", true},
		"a nil pointer":          {func() error { return (*net.OpError)(nil) }, "nil *net.OpError", false},
		"a wrapped nil pointer":  {func() error { return wrappedNil }, "dialling", false},
		"a panic with that":      {func() error { panic(wrappedNil) }, "dialling", true},
		"a wrapped nil verdict":  {func() error { return fmt.Errorf("a: %w", (*millrace.PermanentError)(nil)) }, "a: ", false},
		"a category that panics": {func() error { return badCategoryError{errBoom} }, "boom", false},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			w.run(w.wrap(noOutput(func(*message.Message) error { return c.handle() })), order("a"))
			same(t, "attempts", w.calls.All(), 1, 2, 3)
			_, failure := w.parked()
			contains(t, failure.Error, c.text)
			equal(t, "stack", strings.Contains(failure.Stack, "dead_letter_test.go"), c.stack)
			equal(t, "panicked events", w.count(millrace.EventPanicked) == 3, c.stack)
		})
	}
}

func TestPanicErrorWrapsItsValue(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		_, err := w.wrap(noOutput(func(*message.Message) error { panic(errBoom) }), middleware.Isolate)(read(order("a")))
		_, isPanic := errtype.As[*middleware.PanicError](err)
		equal(t, "a PanicError that wraps the value", isPanic && errors.Is(err, errBoom), true)
	})
}

func TestPanicThatEscapesDoesNotSpin(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		began := time.Now()
		acked := w.deliver(w.wrap(noOutput(func(*message.Message) error { panic("oops") }), middleware.DeadLetter), read(order("a")))
		equal(t, "acked", acked, false)
		equal(t, "pause", time.Since(began), 250*time.Millisecond)
	})
}
