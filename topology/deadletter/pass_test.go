package deadletter_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestNoWayOfLookingLosesOrReordersHoweverOften(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(60)
	errStop := errors.New("stop")
	for round := range 8 { // 24 passes and more: past RabbitMQ 4's default limit
		w.expect(deadletter.Filter{Limit: round + 1}, ids[:round+1]...)
		if _, err := w.queue().Each(t.Context(), all, func(deadletter.Letter) error { return errStop }); !errors.Is(err, errStop) {
			t.Fatal(err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		if pass, err := w.queue().Each(ctx, all, func(deadletter.Letter) error { cancel(); return nil }); !errors.Is(err, context.Canceled) || pass.Seen != 1 {
			t.Fatal(pass, err)
		}
		id := "late" + ids[round]
		w.put(w.parked(id))
		ids = append(ids, id)
	}
	w.expect(all, ids...)
}

func TestDeletingSomeKeepsTheOrderOfTheRest(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(3000)
	odd := func(id string) bool { return strings.ContainsAny(id[len(id)-1:], "13579") }
	pass, err := w.queue().Delete(t.Context(), deadletter.Filter{Match: func(l deadletter.Letter) bool { return odd(l.ID) }})
	if err != nil || pass != (deadletter.Pass{Total: 3000, Seen: 3000, Matched: 1500, Removed: 1500}) {
		t.Fatal(pass, err)
	}
	w.expect(all, slices.DeleteFunc(ids, odd)...)
}

func TestEachFilterChooses(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a"), w.parked("b", millrace.HeaderFailureReason, "malformed"), w.parked("c", millrace.HeaderFailureCategory, "data"),
		w.parked("d", millrace.HeaderFailureHandler, "mail", millrace.HeaderFailureError, "SMTP is Down"),
		w.parked("e", millrace.HeaderLastFailure, "2021-01-01T00:00:00Z"), w.parked("f", millrace.HeaderLastFailure, ""))
	letters, between := w.letters(all), time.Date(2020, 6, 1, 0, 0, 0, 0, time.UTC)

	w.expect(deadletter.Filter{IDs: []string{"c", letters[0].Ref}}, "a", "c")
	w.expect(deadletter.Filter{Reasons: []millrace.Reason{millrace.ReasonMalformed}}, "b")
	w.expect(deadletter.Filter{Categories: []millrace.Category{millrace.CategoryData}}, "c")
	w.expect(deadletter.Filter{Handler: "mail", Error: "is down"}, "d")
	w.expect(deadletter.Filter{Handler: "mail", Error: "failed"})
	w.expect(deadletter.Filter{Since: between}, "e")
	w.expect(deadletter.Filter{Until: between}, "a", "b", "c", "d")
	w.expect(deadletter.Filter{Cause: letters[3].Cause()}, "d")
}

func TestOtherReadersAreReportedOrWaitedFor(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(20)
	w.config.Patience = time.Second
	_, err := w.queue().Each(t.Context(), deadletter.Filter{Limit: 1}, func(deadletter.Letter) error {
		_, err := w.queue().Delete(t.Context(), all)
		return err
	})
	if !errors.Is(err, deadletter.ErrBusy) {
		t.Errorf("a pass within a pass: %v", err)
	}
	w.expect(all, ids...)

	other := w.Node.Channel(t)
	must(t, other.Qos(5, 0, false))
	_, err = other.Consume(w.DLQ(), "", false, false, false, false, nil)
	must(t, err)
	w.Node.WaitDepth(t, w.DLQ(), 15)
	if _, pass, err := w.queue().Stats(t.Context(), all); err != nil || !pass.OtherReaders || pass.Seen != 15 {
		t.Errorf("%+v: %v", pass, err)
	}
}

func TestAMissingQueueAndABrokerThatIsDownAreClearErrors(t *testing.T) {
	w := newWorld(t)
	states, err := w.queue().Inspect(t.Context())
	if err != nil || len(states) != 4 || !states[0].Exists {
		t.Errorf("%+v: %v", states, err)
	}
	w.config.Queue.Name += "x"
	if _, err := w.queue().Delete(t.Context(), all); !errors.Is(err, topology.ErrMissing) {
		t.Error(err)
	}
	if states, err = w.queue().Inspect(t.Context()); err != nil || states[0].Exists {
		t.Errorf("%+v: %v", states, err)
	}

	w.Proxy().Down()
	w.config.Connection, w.config.Patience = w.Config.Connection, 100*time.Millisecond
	if _, err := w.queue().Delete(t.Context(), all); err == nil || !strings.Contains(err.Error(), "refused") {
		t.Error(err)
	}
}
