//go:build slow

package deadletter_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestSlowTheManagementAPIShowsALimitBeforeAnythingIsTaken(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithManagement())
	api := &deadletter.Management{URL: node.ManagementURL("guest", "guest")}
	open := func(t *testing.T, node *testbroker.Node) *world {
		rig := testrig.On(t, node)
		rig.Declare()
		return &world{Rig: rig, t: t, config: deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue, Logger: testrig.Quiet(), Management: api}}
	}

	t.Run("copies begin in time", func(t *testing.T) {
		w := open(t, node)
		w.limitDeliveries(4)
		ids := w.fill(24)
		for _, want := range []int{0, 0, 24, 0} {
			if _, pass, err := w.queue().Stats(t.Context(), all); err != nil || pass.Copied != want || pass.Seen != 24 {
				t.Fatalf("%+v: %v", pass, err)
			}
		}
		w.expect(all, ids...)
	})
	t.Run("an account that cannot copy is refused", func(t *testing.T) {
		w := open(t, node)
		w.fill(3)
		w.useAccount(testbroker.Permissions{Configure: ".*", Read: ".*", Write: "^$"})
		w.expect(all, "0", "1", "2")
		node.Shell(t, `rabbitmqctl set_operator_policy low '^`+w.DLQ()+`$' '{"delivery-limit":1}' --apply-to queues`)
		if _, _, err := w.queue().Stats(t.Context(), all); !errors.Is(err, deadletter.ErrForeign) {
			t.Error(err)
		}
		node.WaitDepth(t, w.DLQ(), 3)
	})
	t.Run("the API of another broker is not believed", func(t *testing.T) {
		w := open(t, testbroker.Shared(t))
		twin := testrig.On(t, node)
		twin.Queue = w.Queue
		twin.Declare()
		w.limitDeliveries(0)
		ids := w.fill(3)
		w.expect(all, ids...)
		w.expect(all, ids...)
	})
	t.Run("an alarm stops no look and no deletion", func(t *testing.T) {
		w := open(t, node)
		w.config.Management = nil
		w.fill(3)
		node.MemoryAlarm(t, true)
		defer node.MemoryAlarm(t, false)
		if pass, err := w.queue().Delete(t.Context(), deadletter.Filter{IDs: []string{"0"}}); err != nil || pass.Removed != 1 {
			t.Error(pass, err)
		}
		w.expect(all, "1", "2")
	})
}

func TestSlowACutAtAnyPointOfALookLosesNothingUnderALimit(t *testing.T) {
	w := newWorld(t)
	w.limitDeliveries(2)
	ids := w.fill(12)
	proxy := w.Node.Proxy(t)
	w.config.Patience = 200 * time.Millisecond
	direct := w.config
	for _, at := range []int{0, 5, 11, 0, 0} {
		w.config.Connection.URLs = []string{proxy.URL()}
		seen := 0
		if _, err := w.queue().Each(t.Context(), all, func(deadletter.Letter) error {
			if seen++; seen == at+1 {
				proxy.Cut()
			}
			return nil
		}); err == nil {
			t.Fatal("the cut went unnoticed")
		}
		w.config, w.config.Patience = direct, 0
		var got []string
		for _, l := range w.letters(all) {
			got = append(got, l.ID)
		}
		for _, id := range ids {
			if !slices.Contains(got, id) {
				t.Fatalf("after a cut at %d, %s is not among %q", at, id, got)
			}
		}
	}
}

func TestSlowLookingLosesNothingWhileDeadLettersArrive(t *testing.T) {
	t.Parallel()
	lookWhileLettersArrive(t, map[string]arrivalsCase{"limit 0": {0, 1, 3}, "limit 4": {4, 1, 6}, "too large for memory": {1, 2 << 20, 3}})
}

func TestSlowACutDuringATrialLosesNoneOfTheLettersBesideIt(t *testing.T) {
	w := newWorld(t)
	w.limitDeliveries(3)
	ids := w.fill(5)
	// The first has come back once, and the others three times, so they have no return left.
	first := w.Node.Channel(t)
	_, _, err := first.Get(w.DLQ(), false)
	must(t, err)
	for round := range 3 {
		others := w.Node.Channel(t)
		for range 4 {
			_, _, err := others.Get(w.DLQ(), false)
			must(t, err)
		}
		if round == 2 {
			must(t, first.Close())
			w.Node.WaitDepth(t, w.DLQ(), 1)
		}
		must(t, others.Close())
		w.Node.WaitDepth(t, w.DLQ(), 4+round/2)
	}

	direct, proxy := w.config, w.Node.Proxy(t)
	w.config.Connection.URLs = []string{proxy.URL()}
	q, ended := w.queue(), make(chan struct{})
	go func() { defer close(ended); _, _, _ = q.Stats(t.Context(), all) }()
	testbroker.Eventually(t, "the second trial", func() bool {
		backup, _ := w.Node.Channel(t).QueueDeclarePassive(w.DLQ()+".reader.backup", true, false, false, false, nil)
		return backup.Messages == 5
	})
	proxy.Cut()
	<-ended
	w.config = direct
	var got []string
	for _, l := range w.letters(all) {
		got = append(got, l.ID)
	}
	if slices.Sort(got); !slices.Equal(slices.Compact(got), ids) {
		t.Errorf("%q are left", got)
	}
}
