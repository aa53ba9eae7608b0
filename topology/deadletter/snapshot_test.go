package deadletter_test

import (
	"bytes"
	"context"
	"errors"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func lettersIn(t *testing.T, s *deadletter.Snapshot, f deadletter.Filter) (letters []deadletter.Letter) {
	t.Helper()
	_, err := s.Each(t.Context(), f, func(l deadletter.Letter) error { letters = append(letters, l); return nil })
	must(t, err)
	return letters
}

func idsIn(t *testing.T, s *deadletter.Snapshot, f deadletter.Filter) (ids []string) {
	t.Helper()
	for _, l := range lettersIn(t, s, f) {
		ids = append(ids, l.ID)
	}
	return ids
}

func expectIn(t *testing.T, s *deadletter.Snapshot, f deadletter.Filter, want ...string) {
	t.Helper()
	if got := idsIn(t, s, f); !slices.Equal(got, want) {
		t.Fatalf("the snapshot has %q, want %q", got, want)
	}
}

func snapshotOf(t *testing.T, q *deadletter.Queue, maxAge time.Duration) *deadletter.Snapshot {
	t.Helper()
	s, err := q.Snapshot(t.Context(), maxAge)
	must(t, err)
	return s
}

// replaySlowly has sent one letter when it returns, and sends no other before stop.
func (w *world) replaySlowly(q *deadletter.Queue) (stop func()) {
	ctx, cancel := context.WithCancel(deadletter.WithReader(w.t.Context(), "ann"))
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_, _ = q.Replay(ctx, all, deadletter.Pace{Rate: 0.01})
	}()
	stop = func() { cancel(); <-ended }
	w.t.Cleanup(stop)
	w.Node.WaitDepth(w.t, w.Queue.Name, 1)
	return stop
}

// largeLetter has a body that no snapshot keeps.
func (w *world) largeLetter(id string) amqp.Publishing {
	msg := w.parked(id)
	msg.Body = append(bytes.Repeat([]byte("x"), 1<<20), "needle"...)
	return msg
}

func TestASecondViewNeedsNoBroker(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(5)
	proxy := w.Node.Proxy(t)
	w.config.Connection.URLs = []string{proxy.URL()}
	q := w.queue()
	first := snapshotOf(t, q, time.Hour)
	for _, l := range lettersIn(t, first, all) {
		l.Message.Payload[0], l.Message.UUID = '!', "changed"
		clear(l.Message.Metadata)
	}

	proxy.Down()
	second := snapshotOf(t, q, time.Hour)
	if !second.Taken.Equal(first.Taken) || second.Holder != nil {
		t.Errorf("%+v after %+v", second, first)
	}
	expectIn(t, second, deadletter.Filter{Body: "3", Headers: []string{"x-work-queue"}}, "3")
	expectIn(t, second, deadletter.Filter{Limit: 2}, "0", "1")
	if _, err := second.Each(t.Context(), deadletter.Filter{Reasons: []millrace.Reason{"exausted"}}, nil); err == nil {
		t.Error("a misspelt reason chose nothing, in silence")
	}

	proxy.Up()
	w.put(w.parked("new"))
	expectIn(t, snapshotOf(t, q, 0), all, append(ids, "new")...)
}

func TestCallersShareAPassThatOneOfThemCannotCancel(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(3)
	release := holdLock(t.Context(), t, w.queue())
	w.config.Connection.Name, w.config.Patience = testbroker.Name(t), testbroker.Patience
	q := w.queue()

	ctx, cancel := context.WithCancel(t.Context())
	first := make(chan error, 1)
	go func() { _, err := q.Snapshot(ctx, time.Hour); first <- err }()
	testbroker.Eventually(t, "the first caller's pass", func() bool {
		return slices.ContainsFunc(w.Node.Connections(t), func(name string) bool { return strings.Contains(name, w.config.Connection.Name) })
	})
	shared := make(chan *deadletter.Snapshot, 4)
	for range cap(shared) {
		go func() {
			s, err := q.Snapshot(t.Context(), time.Hour)
			if shared <- s; err != nil {
				t.Error(err)
			}
		}()
	}
	testbroker.Eventually(t, "the others to join", func() bool { return deadletter.SnapshotWaiters(q) == 5 })
	cancel()
	if err := testrig.Await(t, "the first caller to leave", first); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
	release()
	one := testrig.Await(t, "a snapshot", shared)
	for range cap(shared) - 1 {
		if s := testrig.Await(t, "a snapshot", shared); !s.Taken.Equal(one.Taken) {
			t.Error("the callers did not share a pass")
		}
	}
	expectIn(t, one, all, ids...)
}

func TestASnapshotFollowsChangesThroughItsQueue(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a"), w.parked("twin"), w.parked("twin"), w.parked("b"), w.parked("c"))
	q := w.queue()
	before := snapshotOf(t, q, 0)
	var file bytes.Buffer
	_, err := q.Export(t.Context(), deadletter.Filter{IDs: []string{"a"}}, &file)
	must(t, err)

	_, err = q.Delete(t.Context(), deadletter.Filter{IDs: []string{"a", "twin"}, Limit: 2})
	must(t, err)
	_, err = q.Replay(t.Context(), deadletter.Filter{IDs: []string{"c"}}, deadletter.Pace{})
	must(t, err)
	after := snapshotOf(t, q, time.Hour)
	if !after.Taken.Equal(before.Taken) {
		t.Error("the change cost another pass")
	}
	expectIn(t, after, all, "twin", "b")

	_, err = q.Import(t.Context(), bytes.NewReader(file.Bytes()))
	must(t, err)
	expectIn(t, snapshotOf(t, q, time.Hour), all, "twin", "b", "a")
}

func TestABodyThatWasNotKeptIsNeverMissed(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("small"), w.largeLetter("large"))
	s := snapshotOf(t, w.queue(), 0)
	large := lettersIn(t, s, all)[1]
	if large.BodyOmitted != 1<<20+6 || len(large.Message.Payload) > 0 {
		t.Fatalf("BodyOmitted is %d, beside %d bytes", large.BodyOmitted, len(large.Message.Payload))
	}

	search := deadletter.Filter{Body: "needle"}
	expectIn(t, s, search, "large")
	expectIn(t, s.For(search), deadletter.Filter{Match: search.Matches}, "large")
	for _, f := range []deadletter.Filter{{IDs: []string{"large"}}, {IDs: []string{large.Ref[:9]}}, {Refs: []string{large.Ref}}} {
		if l := lettersIn(t, s, f)[0]; l.BodyOmitted > 0 || len(l.Message.Payload) != large.BodyOmitted {
			t.Errorf("%+v gave %d bytes", f, len(l.Message.Payload))
		}
	}
}

func TestAPacedReplayLocksNoReaderOut(t *testing.T) {
	w := newWorld(t)
	typed := w.parked("typed")
	typed.Body, typed.Priority, typed.Timestamp, typed.ContentType = []byte{0, 0xff, '\n', '\t'}, 3, time.Unix(1e9, 0), "application/x-thing"
	typed.Headers["nested"] = amqp.Table{"n": int16(7), "list": []any{true, "a\tb\n"}}
	w.put(w.parked("first"), typed, w.largeLetter("large"))
	ids := append([]string{"typed", "large"}, w.fill(40)...)
	want := w.letters(all)[1:]
	side := "^" + regexp.QuoteMeta(w.DLQ()) + `(\..+)?$`
	replaying, readOnly := w.queue(), w.withAccount(testbroker.Permissions{Configure: side, Read: side})
	stop := w.replaySlowly(replaying)

	var readers sync.WaitGroup
	for _, q := range []*deadletter.Queue{replaying, readOnly, w.queue(), w.queue(), w.queue()} {
		readers.Go(func() {
			var s *deadletter.Snapshot
			testbroker.Eventually(t, "the replayed letter to go", func() bool {
				s = snapshotOf(t, q, 0)
				return slices.Equal(idsIn(t, s, all), ids)
			})
			if h := s.Holder; h == nil || h.Who != "ann" || h.Doing != "replaying" || h.Total-h.Removed != len(ids) || s.Taken.After(h.Since) {
				t.Errorf("taken %v, holder %#v", s.Taken, h)
			}
			for i, got := range lettersIn(t, s, all) {
				same := got.Ref == want[i].Ref && got.Failure == want[i].Failure && got.Cause() == want[i].Cause()
				if got.ID != "large" {
					same = same && reflect.DeepEqual(got.Message.Metadata, want[i].Message.Metadata) && bytes.Equal(got.Message.Payload, want[i].Message.Payload)
				}
				if !same || got.BodyOmitted > 0 != (got.ID == "large") {
					t.Errorf("%+v %v, want %+v %v", got.Failure, got.Message.Metadata, want[i].Failure, want[i].Message.Metadata)
				}
			}
		})
	}
	readers.Wait()

	stop()
	if w.hasSideQueue(".holder") || w.hasSideQueue(".shared") {
		t.Error("a queue is left")
	}
	s := snapshotOf(t, readOnly, time.Hour)
	if expectIn(t, s, all, ids...); s.Holder != nil {
		t.Errorf("held by %v after the replay", s.Holder)
	}
}

func TestSharingFitsTheLongestNames(t *testing.T) {
	w := newWorld(t)
	for _, length := range []int{248, 249} { // with the lock, and without
		name := testbroker.Name(t)
		name += strings.Repeat("n", length-len(name))
		_, err := w.Node.Channel(t).QueueDeclare(name, true, false, false, false, amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": wire.DeliveryLimit, "x-overflow": "reject-publish"})
		must(t, err)
		w.Node.Publish(t, "", name, w.parked("a"))
		w.config.Queue.DeadLetter.Queue = name
		expectIn(t, snapshotOf(t, w.queue(), 0), all, "a")
		release := holdLock(t.Context(), t, w.queue())
		if length == 248 {
			namedHolder(t, w.queue())
		} else if h, err := w.queue().Holder(t.Context()); h != nil || err != nil {
			t.Errorf("%v, %v", h, err)
		}
		release()
	}
}
