//go:build slow

package deadletter_test

import (
	"slices"
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestSlowAPacedReplayOutlastsTheConsumerTimeout(t *testing.T) {
	t.Parallel()
	rig := testrig.On(t, testbroker.Private(t, testbroker.WithConsumerTimeout(2*time.Second)))
	rig.Declare()
	w := &world{Rig: rig, t: t, config: deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue, Logger: testrig.Quiet()}}
	ids, arrived := w.fill(25), false

	pass, err := w.queue().ReplayWith(t.Context(), all, deadletter.ReplayOptions{Pace: deadletter.Pace{Rate: 5}, OnProgress: func(p deadletter.Pass) {
		if p.Removed > 0 && !arrived {
			arrived = true
			w.put(w.parked("new"))
		}
	}})
	if err != nil || pass.Removed != len(ids) || pass.Matched != len(ids) {
		t.Fatalf("%+v: %v", pass, err)
	}
	var got []string
	for _, d := range w.Node.Take(t, w.Queue.Name, w.Node.Depth(t, w.Queue.Name)) {
		got = append(got, d.MessageId)
	}
	// The timeout may fall between a copy's confirm and the ack of its original.
	if !slices.Equal(slices.Compact(slices.Sorted(slices.Values(got))), slices.Sorted(slices.Values(ids))) || len(got) > len(ids)+1 {
		t.Errorf("replayed %q", got)
	}
	w.expect(all, "new")
}
