package deadletter

import (
	"bytes"
	"errors"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
)

// SnapshotWaiters counts the callers that share q's pass.
func SnapshotWaiters(q *Queue) int {
	c := q.cache()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.flight == nil {
		return 0
	}
	return c.flight.waiters
}

func numberedLetter(i, bodySize int, header string) *Letter {
	id := strconv.Itoa(i)
	return readLetter(amqp.Delivery{MessageId: id, Body: make([]byte, bodySize), Headers: amqp.Table{
		millrace.HeaderFailureReason: "exhausted", millrace.HeaderFailureError: "order " + id + " failed", millrace.HeaderFailureStack: strings.Clone(header),
	}}, "orders")
}

func TestASnapshotKeepsBodiesOnlyWithinItsBudget(t *testing.T) {
	b := newBuilder(time.Now())
	for i := range 70 {
		if err := b.add(numberedLetter(i, maxKeptBody, "")); err != nil {
			t.Fatal(err)
		}
	}
	c := b.done()
	if c.entries[63].letter.BodyOmitted != 0 || c.entries[64].letter.BodyOmitted != maxKeptBody || !c.lacks(Filter{Body: "x"}) {
		t.Error("want 64 bodies of 1 MiB, and a search to know that")
	}
	for name, lacks := range map[string]bool{"3": false, "69": true, "absent": false, c.entries[3].letter.Ref: false, "0123456789abcdef": true} {
		if c.lacks(Filter{IDs: []string{name}}) != lacks {
			t.Errorf("for the id %q, want lacks to be %v", name, lacks)
		}
	}

	packed, err := c.encode(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	stored, err := (&Queue{}).decode(packed)
	if err != nil {
		t.Fatal(err)
	}
	if stored.entries[7].letter.BodyOmitted != 0 || stored.entries[8].letter.BodyOmitted != maxKeptBody || stored.entries[69].letter.Ref != c.entries[69].letter.Ref {
		t.Error("want 8 bodies on the broker, and every Ref")
	}
	for _, broken := range [][]byte{nil, packed[:len(packed)/2], bytes.Repeat([]byte{1}, 99)} {
		if _, err := (&Queue{}).decode(broken); err == nil {
			t.Errorf("%d broken bytes passed for a snapshot", len(broken))
		}
	}
}

func TestASnapshotCountsNoLessMemoryThanItTakes(t *testing.T) {
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before, b := heap(), newBuilder(time.Now())
	for i := range 5000 {
		if err := b.add(numberedLetter(i, 100, strings.Repeat("at the same place ", 300))); err != nil {
			t.Fatal(err)
		}
	}
	taken, counted := heap()-before, b.bodies+b.rest
	if runtime.KeepAlive(b); taken > counted || counted > 5000*4000 {
		t.Errorf("it takes %d bytes and counts %d, and should keep the trace once", taken, counted)
	}
}

func TestTooManyHeadersLeaveNoPartialSnapshot(t *testing.T) {
	b := newBuilder(time.Now())
	b.rest = maxBytes - maxBodyBytes - 100_000
	var err error
	for i := 0; err == nil && i < 100; i++ {
		err = b.add(numberedLetter(i, 0, strings.Repeat(strconv.Itoa(i), 5000)))
	}
	if c := b.done(); !errors.Is(err, errTooLarge) || !c.tooLarge || len(c.entries) > 0 {
		t.Errorf("%v, with %d letters", err, len(c.entries))
	}
}
