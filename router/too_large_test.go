package router_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestMessagesAboveALoweredSizeLimit(t *testing.T) {
	t.Parallel()
	const limit = 4096
	node := testbroker.Private(t)
	large := amqp.Publishing{MessageId: "bad-large", Body: bytes.Repeat([]byte("x"), 2*limit), DeliveryMode: amqp.Persistent}

	// queued returns a rig with the large message in its work queue, or in the one that change names.
	queued := func(t *testing.T, change func(*topology.Queue) (queue string)) *testrig.Rig {
		rig := testrig.On(t, node)
		name := change(&rig.Queue)
		rig.Declare()
		node.SetMaxMessageSize(t, 4*limit)
		node.Publish(t, "", name, large)
		node.SetMaxMessageSize(t, limit)
		return rig
	}
	usual := func(q *topology.Queue) string { return q.Name }
	wantParked := func(t *testing.T, rig *testrig.Rig, r *router.Router, words ...string) {
		t.Helper()
		mentions(t, rig.Events.Wait(t, millrace.EventParked, 1)[0].Err, append(words, "max_message_size")...)
		if msg, _ := rig.DeadLetter(); !bytes.Equal(msg.Payload, large.Body) {
			t.Errorf("the dead letter has %d bytes", len(msg.Payload))
		}
		rig.Finish(r)
	}

	for name, change := range map[string]func(*topology.Queue) string{
		"a quorum queue":   usual,
		"a classic queue":  func(q *topology.Queue) string { q.Type = topology.Classic; return q.Name },
		"an ordered queue": func(q *topology.Queue) string { q.Ordered = true; return q.Name },
		"suspects queue":   func(q *topology.Queue) string { return q.SuspectsQueue() },
	} {
		t.Run("has its attempts and is parked from "+name, func(t *testing.T) {
			rig := queued(t, change)
			var seen ids
			wantParked(t, rig, rig.Start(router.Consumer{}, recording(&seen)), "flaky")
			equal(t, "attempts", seen.All(), "bad-large", "bad-large", "bad-large")
		})
	}

	t.Run("others pass one that waits for its retry", func(t *testing.T) {
		rig := queued(t, func(q *topology.Queue) string { q.Retry.Delays = topology.FixedDelay(time.Minute); return q.Name })
		rig.Send("good")
		var seen ids
		rig.Start(router.Consumer{Workers: 1, Prefetch: 1}, recording(&seen))
		equal(t, "calls", seen.Wait(t, 2), "bad-large", "good")
	})

	t.Run("a wait that the broker would cut short parks it at once", func(t *testing.T) {
		rig := queued(t, func(q *topology.Queue) string { q.Retry.Delays = topology.FixedDelay(time.Hour); return q.Name })
		wantParked(t, rig, rig.Start(router.Consumer{}, recording(new(ids))), "not retried")
	})

	t.Run("one that keeps coming back is parked, since it cannot be traced", func(t *testing.T) {
		rig := queued(t, usual)
		giveBack(rig, 5)
		var seen ids
		wantParked(t, rig, rig.Start(router.Consumer{}, recording(&seen)), "may kill the process")
		equal(t, "calls", seen.All())
	})

	t.Run("it is kept and named where a reject would delete it", func(t *testing.T) {
		rig := queued(t, func(q *topology.Queue) string { q.Type = topology.Plain; return q.Name })
		var seen ids
		r := rig.Start(router.Consumer{Workers: 1, Prefetch: 1}, recording(&seen))
		mentions(t, awaitHazard(t, r, millrace.HazardLimit), "bad-large", "max_message_size = 1048576")
		rig.Send("good")
		testbroker.Eventually(t, "the next message", func() bool { return slices.Contains(seen.All(), "good") })
		must(t, promptly(t, r.Close))
		node.WaitDepth(t, rig.Queue.Name, 1)
	})

	t.Run("a replay leaves it, and goes on", func(t *testing.T) {
		rig := queued(t, func(q *topology.Queue) string { return q.WithDefaults().DeadLetter.Queue })
		node.Publish(t, "", rig.DLQ(), slices.Repeat([]amqp.Publishing{{Body: []byte("small")}}, 150)...)
		q, err := deadletter.New(deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue, Logger: testrig.Quiet()})
		must(t, err)
		pass, err := q.Replay(t.Context(), deadletter.Filter{}, deadletter.Pace{})
		if mentions(t, err, "1 were not replayed", "max_message_size"); !errors.Is(err, publisher.ErrRefused) || pass.Removed != 150 {
			t.Errorf("%+v, %v", pass, err)
		}
		node.WaitDepth(t, rig.Queue.Name, 150)
		node.WaitDepth(t, rig.DLQ(), 1)
	})
}
