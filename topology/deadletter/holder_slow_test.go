//go:build slow

package deadletter_test

import (
	"crypto/rand"
	"strings"
	"sync"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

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

func TestSlowSharingOnAConstrainedBroker(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t)
	run := func(name string, test func(*testing.T, *world)) {
		t.Run(name, func(t *testing.T) {
			rig := testrig.On(t, node)
			rig.Declare()
			test(t, &world{Rig: rig, t: t, config: deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue, Logger: testrig.Quiet()}})
		})
	}
	run("an alarm only leaves the holder unnamed", shareDuringAnAlarm)
	run("a low max_message_size only leaves out bodies", shareInSmallMessages)
}

func shareInSmallMessages(t *testing.T, w *world) {
	w.Node.SetMaxMessageSize(t, 4096) // 1 MiB in all
	w.put(w.parked("first"))
	var msgs []amqp.Publishing
	for _, id := range testrig.Numbers("", 400) {
		msg := w.parked(id)
		msg.Body = make([]byte, 3000)
		_, _ = rand.Read(msg.Body) // never fails
		msgs = append(msgs, msg)
	}
	w.put(msgs...)
	w.replaySlowly(w.queue())
	w.config.Patience = testbroker.Patience
	letters := lettersIn(t, snapshotOf(t, w.queue(), 0), deadletter.Filter{IDs: []string{"100", "399"}})
	if len(letters) != 2 || len(letters[0].Message.Payload) != 3000 || letters[1].BodyOmitted != 3000 {
		t.Errorf("want an early letter with its body and the last without: %+v", letters)
	}
}

func TestSlowAStalledReaderKeepsTheSnapshotFromNobody(t *testing.T) {
	w := newWorld(t)
	w.fill(3)
	w.replaySlowly(w.queue())
	snapshotOf(t, w.queue(), 0)
	testbroker.Eventually(t, "the queue to be free", func() bool {
		_, err := w.Node.Channel(t).Consume(w.DLQ()+".shared", "", false, true, false, false, nil)
		return err == nil
	})
	w.config.Patience = testbroker.Patience
	expectIn(t, snapshotOf(t, w.queue(), 0), all, "1", "2")
}

func shareDuringAnAlarm(t *testing.T, w *world) {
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

func TestSlowAnEarlierReleasesLockHasAnUnnamedHolder(t *testing.T) {
	w := newWorld(t)
	w.fill(3)
	q := w.queue()
	before, err := q.Snapshot(t.Context(), 0)
	must(t, err)
	_, err = w.Node.Channel(t).QueueDeclare(w.DLQ()+".reader", false, false, true, false, amqp.Table{"x-queue-type": "classic"})
	must(t, err)

	var asking sync.WaitGroup
	defer asking.Wait()
	asking.Go(func() {
		if h, err := w.queue().Holder(t.Context()); err != nil || h == nil || !strings.Contains(h.String(), "earlier release") {
			t.Errorf("%v, %v", h, err)
		}
	})
	s, err := q.Snapshot(t.Context(), 0)
	must(t, err)
	if s.Holder == nil || !s.Taken.Equal(before.Taken) {
		t.Errorf("%+v, want the last snapshot and a holder", s)
	}
	expectIn(t, s, all, "0", "1", "2")
}

// Each holds the lock for a third of the patience, so the last waits longer than that.
func TestSlowFiveReadersAtOnceAllGetTheirTurn(t *testing.T) {
	w := newWorld(t)
	w.fill(1)
	w.config.Patience = 2400 * time.Millisecond
	var readers sync.WaitGroup
	for range 5 {
		readers.Go(func() {
			pass, err := w.queue().Each(t.Context(), all, func(deadletter.Letter) error { time.Sleep(w.config.Patience / 3); return nil })
			if err != nil || pass.Seen != 1 {
				t.Errorf("%+v, %v", pass, err)
			}
		})
	}
	readers.Wait()
}
