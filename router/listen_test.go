package router_test

import (
	"slices"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
	"github.com/millrace-go/millrace/topology"
)

// slowListener has taken the event "first", and takes no other until goOn is called.
func slowListener(rig *testrig.Rig) (r *router.Router, seen *ids, goOn func()) {
	rig.Queue.Bindings = []topology.Binding{{Exchange: rig.Queue.Name, Key: "#"}}
	r, seen = rig.Router(), new(ids)
	open := make(chan struct{})
	testrig.Must(rig.T, r.Listen(router.Consumer{Queue: rig.Queue, Workers: 1, Prefetch: 1, Timeout: router.NoTimeout}, func(msg *message.Message) error {
		seen.Add(msg.UUID)
		select {
		case <-open:
		case <-rig.T.Context().Done():
		}
		return nil
	}))
	rig.Run(r)
	emit(rig.T, r.Publisher(), rig.Queue.Name, "k", "first")
	seen.Wait(rig.T, 1)
	return r, seen, func() { close(open) }
}

func TestAListenersBacklogShowsInItsStatusAndHealth(t *testing.T) {
	rig := testrig.New(t)
	r, _, _ := slowListener(rig)
	m := monitor(t, r, health.Config{QueueDepth: health.Threshold[int]{Warning: 10, Critical: 30}})
	emit(t, r.Publisher(), rig.Queue.Name, "k", testrig.Numbers("", 30)...)
	want := []millrace.QueueDepth{{Queue: rig.Queue.Name, Role: "work", Messages: 30}}
	testbroker.Eventually(t, "the depth", func() bool { return slices.Equal(r.Status().Consumers[0].Depths, want) })
	if report := awaitReason(t, m, health.CheckQueueDepth); report.Status != health.Unhealthy {
		t.Errorf("%+v", report)
	}
}

func TestABoundedListenerDropsAndCountsItsOldestEventsAndRefusesNoPublisher(t *testing.T) {
	t.Parallel()
	sent := testrig.Numbers("", 30)
	for name, c := range map[string]struct {
		maxLength int
		ttl       time.Duration
		kept      []string
	}{
		"MaxLength": {maxLength: 5, kept: sent[25:]},
		"TTL":       {ttl: 500 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			rig.Queue.MaxLength, rig.Queue.TTL = c.maxLength, c.ttl
			r, seen, goOn := slowListener(rig)
			m := monitor(t, r, health.Config{})
			emit(t, r.Publisher(), rig.Queue.Name, "k", sent...)
			lost := len(sent) - len(c.kept)
			if e := rig.Events.Wait(t, millrace.EventDropped, lost)[0]; e.Reason != millrace.ReasonOverflow || e.Queue != rig.Queue.Name {
				t.Errorf("%+v", e)
			}
			awaitReason(t, m, health.CheckOverflow)

			goOn()
			equal(t, "handled", seen.Wait(t, 1+len(c.kept))[1:], c.kept...)
			must(t, r.Close())
			if n := len(rig.Events.Of(millrace.EventDropped)); n != lost {
				t.Errorf("%d were counted, want %d", n, lost)
			}
		})
	}
}
