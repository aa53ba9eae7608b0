package deadletter_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func (w *world) useQueueWithLimit(n int64) {
	w.useQueue(amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": n})
}

// useUpReturns hands back, so many times, the last n of the queue's letters. Those before them come back once.
func (w *world) useUpReturns(n, times int) {
	total := w.Node.Depth(w.t, w.DLQ())
	take := func(n int) *amqp.Channel {
		ch := w.Node.Channel(w.t)
		for range n {
			_, _, err := ch.Get(w.DLQ(), false)
			must(w.t, err)
		}
		return ch
	}
	first := take(total - n)
	for range times - 1 {
		must(w.t, take(n).Close())
		w.Node.WaitDepth(w.t, w.DLQ(), n)
	}
	last := take(n)
	must(w.t, first.Close())
	w.Node.WaitDepth(w.t, w.DLQ(), total-n)
	must(w.t, last.Close())
	w.Node.WaitDepth(w.t, w.DLQ(), total)
}

// lost returns the ids that are neither dead letters nor in the work queue.
func (w *world) lost(ids []string) []string {
	there := map[string]bool{}
	for _, l := range w.letters(all) {
		there[l.ID] = true
	}
	for _, d := range w.Node.Take(w.t, w.Queue.Name, w.Node.Depth(w.t, w.Queue.Name)) {
		there[d.MessageId] = true
	}
	return slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return there[id] })
}

func TestACutWhileAReplayWaitsForItsTurnLosesNothingWithNoReturnLeft(t *testing.T) {
	t.Parallel()
	const n = 12
	for name, c := range map[string]struct {
		limit    int64
		policy   bool // of 0, which the replay cannot see
		spent    int  // how many letters have used up the limit
		arrivals bool
		pace     deadletter.Pace
		filter   deadletter.Filter
	}{
		"a limit of 0":                  {},
		"watching for returns":          {pace: deadletter.Pace{MaxReturns: 1}},
		"some of the letters":           {filter: deadletter.Filter{IDs: []string{"2", "5", "9"}}},
		"a policy":                      {limit: 100, policy: true},
		"a policy below the argument":   {limit: 2, policy: true},
		"a policy that arrivals hide":   {limit: 100, policy: true, arrivals: true},
		"a higher limit, used up":       {limit: 4, spent: n},
		"used up by the later ones":     {limit: 4, spent: n - 3},
		"used up beyond the last taken": {limit: 4, spent: n - 3, filter: deadletter.Filter{Limit: 3}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			if w.useQueueWithLimit(c.limit); c.policy {
				w.limitDeliveries(0)
			}
			var ids []string
			if c.spent == 0 {
				ids = w.fill(n)
			}
			direct, proxy := w.config, w.Node.Proxy(t)
			w.config.Connection.URLs = []string{proxy.URL()}
			q := w.queue()
			w.config = direct
			if c.spent > 0 {
				// With a recent snapshot the replay makes no look of its own, which would renew the counts.
				_, err := q.Snapshot(t.Context(), time.Minute)
				must(t, err)
				ids = w.fill(n)
				w.useUpReturns(c.spent, int(c.limit))
			}

			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			arrived := make(chan struct{})
			go func() {
				defer close(arrived)
				for i := 0; c.arrivals && i < 1000 && ctx.Err() == nil && w.Node.Depth(t, w.Queue.Name) == 0; i++ {
					w.put(w.parked("new"))
				}
			}()
			reports := 0
			c.pace.Rate = 0.02
			_, err := q.ReplayWith(ctx, c.filter, deadletter.ReplayOptions{Pace: c.pace, OnProgress: func(p deadletter.Pass) {
				if p.Removed > 0 {
					if reports++; reports == 5 { // by now it only waits
						proxy.Down()
						stop()
					}
				}
			}})
			stop()
			if <-arrived; reports < 5 || err == nil {
				t.Fatalf("after %d reports: %v", reports, err)
			}
			w.awaitNoConsumer()
			if lost := w.lost(ids); len(lost) > 0 {
				t.Errorf("lost %q", lost)
			}
		})
	}
}

func (w *world) awaitNoConsumer() {
	testbroker.Eventually(w.t, "the broker to notice the cut", func() bool { return w.Node.Consumers(w.t, w.DLQ()) == 0 })
}

func TestAReplayHoldsOneLetterWithNoReturnLeftWhileAConfirmIsSlow(t *testing.T) {
	w := newWorld(t)
	w.useQueueWithLimit(0)
	ids, resume := w.fill(20), func() {}
	stalled, depth := false, -1
	f := deadletter.Filter{Match: func(l deadletter.Letter) bool {
		if l.ID == "5" {
			stalled, resume = true, w.Node.SuspendLeader(t, w.Queue.Name)
		}
		return true
	}}
	reports := 0
	_, err := w.queue().ReplayWith(t.Context(), f, deadletter.ReplayOptions{OnProgress: func(deadletter.Pass) {
		if !stalled {
			return
		}
		if reports++; reports == 3 {
			stalled, depth = false, w.Node.Depth(t, w.DLQ())
			resume()
		}
	}})
	if err != nil || depth != 14 {
		t.Errorf("%d of 14 were left in the queue: %v", depth, err)
	}
	w.Node.WaitDepth(t, w.Queue.Name, len(ids))
}

func TestAPacedReplayKeepsTheOrderWithNoReturnLeft(t *testing.T) {
	w := newWorld(t)
	w.useQueueWithLimit(0)
	ids := w.fill(12)
	chosen := []string{"1", "2", "6", "7", "9"}
	pass, err := w.queue().Replay(t.Context(), deadletter.Filter{IDs: chosen}, deadletter.Pace{Rate: 50})
	if err != nil || pass.Matched != len(chosen) || pass.Removed != len(chosen) {
		t.Fatalf("%+v: %v", pass, err)
	}
	for i, d := range w.Node.Take(t, w.Queue.Name, len(chosen)) {
		if d.MessageId != chosen[i] {
			t.Errorf("message %d is %s", i, d.MessageId)
		}
	}
	w.expect(all, slices.DeleteFunc(ids, func(id string) bool { return slices.Contains(chosen, id) })...)
}

func TestReturnsStopAReplayWithNoReturnLeft(t *testing.T) {
	w := newWorld(t)
	w.useQueueWithLimit(0)
	const n = 40
	w.fill(n)
	w.service(func(d amqp.Delivery, park func(amqp.Publishing)) bool {
		park(w.parked(d.MessageId, millrace.HeaderReplayCount, "1"))
		return false
	})
	pass, err := w.queue().Replay(t.Context(), all, deadletter.Pace{Rate: 10, MaxReturns: 2})
	if !errors.Is(err, deadletter.ErrReturning) || pass.Removed < 2 || pass.Removed == n {
		t.Fatalf("%+v: %v", pass, err)
	}
	w.Node.WaitDepth(t, w.DLQ(), n)
}

func TestOtherFailuresDoNotStallAReplayWithNoReturnLeft(t *testing.T) {
	w := newWorld(t)
	w.useQueueWithLimit(0)
	ids := w.fill(12)
	var handled testrig.Log[string]
	w.service(func(d amqp.Delivery, park func(amqp.Publishing)) bool {
		park(w.parked("new-" + d.MessageId))
		handled.Add(d.MessageId)
		return false
	})
	pass, err := w.queue().Replay(t.Context(), all, deadletter.Pace{Rate: 30, MaxReturns: 1})
	if err != nil || pass.Matched != len(ids) || pass.Removed != len(ids) {
		t.Fatalf("%+v: %v", pass, err)
	}
	if got := handled.Wait(t, len(ids)); !slices.Equal(got, ids) {
		t.Errorf("replayed %q", got)
	}
	w.Node.WaitDepth(t, w.DLQ(), len(ids))
}
