package deadletter

import (
	"bytes"
	"crypto/rand"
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
	for name, lacks := range map[string]bool{"3": false, "69": true, "absent": false, c.entries[3].letter.Ref: false, "0123456789abcdef": false, numberedLetter(69, maxKeptBody, "").releasedRef(): true} {
		if c.lacks(Filter{IDs: []string{name}}) != lacks {
			t.Errorf("for the id %q, want lacks to be %v", name, lacks)
		}
	}
}

func TestAStoredSnapshotHasTheBodiesThatFit(t *testing.T) {
	const letters, size = 100, 10_000
	b := newBuilder(time.Now())
	var released string
	for i := range letters {
		body := make([]byte, size)
		_, _ = rand.Read(body) // never fails
		l := readLetter(amqp.Delivery{MessageId: strconv.Itoa(i), Body: body}, "")
		released = readLetter(l.raw, "").releasedRef()
		if err := b.add(l); err != nil {
			t.Fatal(err)
		}
	}
	c := b.done()
	if _, err := c.encode(t.Context(), 100); !errors.Is(err, errTooLarge) {
		t.Errorf("with room for nothing: %v", err)
	}
	var packed []byte
	for limit, want := range map[int][2]int{maxStored: {letters, letters}, 800_000: {40, 80}, 50_000: {0, 0}} {
		var err error
		if packed, err = c.encode(t.Context(), limit); err != nil || len(packed) > limit {
			t.Fatalf("%d of %d bytes: %v", len(packed), limit, err)
		}
		stored, err := (&Queue{}).decode(bytes.NewReader(packed))
		if err != nil {
			t.Fatal(err)
		}
		bodies := 0
		for _, e := range stored.entries {
			if len(e.payload)+e.letter.BodyOmitted != size {
				t.Fatalf("%d bytes, and %d left out", len(e.payload), e.letter.BodyOmitted)
			}
			bodies += len(e.payload) / size
		}
		if last := stored.entries[letters-1].letter; bodies < want[0] || bodies > want[1] || last.Ref != c.entries[letters-1].letter.Ref || !last.hasRef(released) {
			t.Errorf("%d bodies in %d bytes, want %v and both refs", bodies, limit, want)
		}
	}
	for _, broken := range [][]byte{nil, packed[:len(packed)/2], bytes.Repeat([]byte{1}, 99)} {
		if _, err := (&Queue{}).decode(bytes.NewReader(broken)); err == nil {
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
