//go:build slow

package deadletter_test

import (
	"runtime"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestSlowAHundredThousandKeepTheirOrder(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(100_000)
	w.expect(deadletter.Filter{Limit: 3}, ids[:3]...)
	w.expect(all, ids...)
}

// It measures the whole heap, so it does not run beside other tests.
func TestSlowAPassDoesNotKeepTheBodies(t *testing.T) {
	rig := testrig.On(t, testbroker.Shared(t))
	rig.Declare()
	w := &world{Rig: rig, t: t, config: deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue, Logger: testrig.Quiet()}}
	body := make([]byte, 1<<20)
	for range 300 {
		w.put(amqp.Publishing{Body: body})
	}
	var most uint64
	_, err := w.queue().Each(t.Context(), all, func(deadletter.Letter) error {
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		most = max(most, memory.HeapAlloc)
		return nil
	})
	t.Logf("%d MiB were live", most>>20)
	if err != nil || most > 150<<20 {
		t.Errorf("%d MiB were live: %v", most>>20, err)
	}
}
