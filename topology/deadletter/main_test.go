package deadletter_test

import (
	"flag"
	"slices"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line overrides it
	testbroker.Main(m)
}

var must = testrig.Must

type world struct {
	*testrig.Rig
	t      *testing.T
	config deadletter.Config
}

func newWorld(t *testing.T) *world {
	rig := testrig.New(t)
	rig.Declare()
	return &world{Rig: rig, t: t, config: deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue, Logger: testrig.Quiet()}}
}

func (w *world) queue() *deadletter.Queue {
	q, err := deadletter.New(w.config)
	must(w.t, err)
	return q
}

// parked is a dead letter as the middleware makes it, with these headers changed.
func (w *world) parked(id string, headers ...string) amqp.Publishing {
	table := amqp.Table{
		millrace.HeaderWorkQueue: w.Queue.Name, millrace.HeaderFailureReason: "exhausted", millrace.HeaderFailureError: "order " + id + " failed",
		millrace.HeaderFailureCategory: "transient", millrace.HeaderLastFailure: "2020-01-02T00:00:00Z",
	}
	for pair := range slices.Chunk(headers, 2) {
		table[pair[0]] = pair[1]
	}
	return amqp.Publishing{MessageId: id, Body: []byte(id), Headers: table, DeliveryMode: amqp.Persistent}
}

func (w *world) put(msgs ...amqp.Publishing) { w.Node.Publish(w.t, "", w.DLQ(), msgs...) }

// fill parks "0" to "n-1".
func (w *world) fill(n int) []string {
	ids := testrig.Numbers("", n)
	for chunk := range slices.Chunk(ids, 5000) {
		var msgs []amqp.Publishing
		for _, id := range chunk {
			msgs = append(msgs, w.parked(id))
		}
		w.put(msgs...)
	}
	return ids
}

func (w *world) letters(f deadletter.Filter) (letters []deadletter.Letter) {
	w.t.Helper()
	_, err := w.queue().Each(w.t.Context(), f, func(l deadletter.Letter) error { letters = append(letters, l); return nil })
	must(w.t, err)
	return letters
}

// expect checks the ids that f chooses, and their order.
func (w *world) expect(f deadletter.Filter, want ...string) {
	w.t.Helper()
	var got []string
	pass, err := w.queue().Each(w.t.Context(), f, func(l deadletter.Letter) error { got = append(got, l.ID); return nil })
	must(w.t, err)
	if !slices.Equal(got, want) || pass.OtherReaders {
		i := 0
		for i < min(len(got), len(want)) && got[i] == want[i] {
			i++
		}
		w.t.Fatalf("%+v: %d ids, want %d; from %d on: %q, want %q", pass, len(got), len(want), i, got[i:min(i+5, len(got))], want[i:min(i+5, len(want))])
	}
}

var all deadletter.Filter
