package router_test

import (
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/router/internal/rate"
)

// It is not parallel, since it reads the process's heap. Each key comes twice, so that it waits too.
func TestMemoryDoesNotGrowWithTheKeysThatARateHasSeen(t *testing.T) {
	const keys, perStep, step = 300_000, 100, 10 * time.Millisecond // 10,000 new ones a second
	m := machine.New(machine.Config{
		Sources: []machine.Source{{Queue: "q"}}, Workers: 8, Prefetch: 10_000, NackDelay: time.Second, ConsumerTimeout: time.Hour, BodyCopies: 1,
		Rate: &machine.Rate{Limit: rate.Limit{PerSecond: 10, Burst: 1}, Keyed: true},
	}, machine.NewProcess("p"), func() {})
	now, handled := time.Now(), 0
	pass := func(d time.Duration) {
		now = now.Add(d)
		m.At(now)
		for actions := m.Step(); len(actions) > 0; actions = m.Step() {
			for _, a := range slices.Clone(actions) {
				switch a.Kind {
				case machine.Consume, machine.Sync:
					m.Replied(a.Channel)
				case machine.Run:
					m.Attempting(a.Delivery)
				case machine.Permit:
					handled++
					m.Finished(a.Delivery, machine.Acked)
				}
			}
		}
	}
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	m.At(now)
	channel := m.Opened(0, true)
	m.Begin()
	pass(0)

	before, most := heap(), 0
	for i := range 2 * keys {
		name := strconv.Itoa(i / 2)
		m.Delivered(channel, &amqp.Delivery{DeliveryTag: uint64(i + 1)}, machine.Key{RateName: name, Rate: rate.KeyOf(name)})
		if (i+1)%(2*perStep) == 0 {
			pass(step)
		}
		if (i+1)%(keys/5) == 0 {
			most = max(most, heap()-before)
		}
	}
	for range 10 {
		pass(time.Second)
	}
	left := heap() - before
	t.Logf("%d keys: %d KiB at most, and %d KiB afterwards", keys, most>>10, left>>10)
	// The buckets alone would take 9 MiB if they were kept.
	if handled != 2*keys || m.Status().Rate.Waiting != 0 || most > 4<<20 || left > 1<<20 {
		t.Errorf("%d were handled", handled)
	}
}
