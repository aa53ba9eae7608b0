//go:build slow

package deadletter_test

import (
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestSlowAHolderThatIsCutOffLeavesNothing(t *testing.T) {
	w := newWorld(t)
	w.fill(5)
	other, proxy := w.queue(), w.Node.Proxy(t)
	w.config.Connection.URLs = []string{proxy.URL()}
	holder := w.queue()
	snapshotOf(t, holder, 0)
	holdLock(t.Context(), t, holder)
	if s := snapshotOf(t, other, 0); s.Holder == nil || !w.hasSideQueue(".shared") {
		t.Fatalf("%+v, want the holder's snapshot", s)
	}

	proxy.Down()
	testbroker.Eventually(t, "the lock to go", func() bool {
		h, err := other.Holder(t.Context())
		return h == nil && err == nil
	})
	// A passive declare would renew them.
	testbroker.Eventually(t, "the side queues to expire", func() bool {
		var left int
		w.Node.Eval(t, &left, `length([N || N <- [%s, %s], rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, N)) =/= {error, not_found}])`, w.DLQ()+".holder", w.DLQ()+".shared")
		return left == 0
	})
}

func TestSlowAnAlarmOnlyLeavesTheHolderUnnamed(t *testing.T) {
	t.Parallel()
	rig := testrig.On(t, testbroker.Private(t))
	rig.Declare()
	w := &world{Rig: rig, t: t, config: deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue, Logger: testrig.Quiet()}}
	ids := w.fill(5)
	w.Node.MemoryAlarm(t, true)

	q := w.queue()
	snapshotOf(t, q, 0)
	release := holdLock(t.Context(), t, q)
	if h, err := w.queue().Holder(t.Context()); h == nil || err != nil {
		t.Errorf("%v, %v", h, err)
	}
	release()
	if pass, err := q.Delete(t.Context(), deadletter.Filter{Limit: 1}); pass.Removed != 1 || err != nil || w.hasSideQueue(".holder") {
		t.Errorf("%+v, %v, or the note's queue is left", pass, err)
	}
	w.expect(all, ids[1:]...)

	holdLock(t.Context(), t, q)
	w.Node.MemoryAlarm(t, false)
	namedHolder(t, w.queue())
}
