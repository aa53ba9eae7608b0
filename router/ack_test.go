package router_test

import (
	"slices"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestManualAcksAreSettledLaterWithoutHoldingAWorker(t *testing.T) {
	rig := testrig.New(t)
	var open testrig.Log[*message.Message]
	r := rig.Start(router.Consumer{Ack: router.AckManual, Workers: 1, Prefetch: 10}, func(msg *message.Message) error {
		open.Add(msg)
		return nil
	})
	rig.Send("settled", "acked", "parked", "nacked")

	batch := open.Wait(t, 4)
	router.Settle(batch[0], nil)
	batch[1].Ack()
	router.Settle(batch[2], millrace.Permanent(errFlaky))
	router.Settle(batch[2], nil)
	batch[3].Nack()

	again := open.Wait(t, 5)[4]
	again.Ack()
	dead, failure := rig.DeadLetter()
	rig.Finish(r)
	if again.UUID != "nacked" || dead.UUID != "parked" || failure.Reason != millrace.ReasonPermanent {
		t.Errorf("%s came again, and %s was parked: %+v", again.UUID, dead.UUID, failure)
	}
}

func TestAManualAckThatNeverComesIsATimeout(t *testing.T) {
	rig := testrig.New(t)
	r := rig.Start(router.Consumer{Ack: router.AckManual, Timeout: 20 * time.Millisecond}, func(*message.Message) error { return nil })
	rig.Send("forgotten")

	_, failure := rig.DeadLetter()
	rig.Finish(r)
	if failure.Attempts != 3 || failure.Category != millrace.CategoryTransient {
		t.Errorf("failure: %+v", failure)
	}
}

func TestAtMostOnceNeverRunsAMessageTwice(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Retry = topology.Retry{}
	proxy := rig.Proxy()
	var seen ids
	cut := make(chan struct{})
	record := recording(&seen)
	r := rig.Start(router.Consumer{Ack: router.AckAtMostOnce, Workers: 2}, func(msg *message.Message) error {
		defer func() { <-cut }()
		return record(msg)
	})
	rig.Queue.Retry.Attempts = 1 // as the router declared it
	rig.Send("bad", "good", "prefetched")
	seen.Wait(t, 2)
	proxy.Cut()
	rig.Events.Wait(t, millrace.EventRecovered, 1)
	close(cut)

	seen.Wait(t, 3)
	dead, failure := rig.DeadLetter()
	rig.Finish(r)
	equal(t, "handled", slices.Sorted(slices.Values(seen.All())), "bad", "good", "prefetched")
	if dead.UUID != "bad" || failure.Attempts != 1 {
		t.Errorf("%s was parked: %+v", dead.UUID, failure)
	}
}

func TestOneSlowMessageHoldsBackNoOthersAcks(t *testing.T) {
	rig := testrig.New(t)
	var seen ids
	r := rig.Start(router.Consumer{Workers: 2, Prefetch: 20}, func(msg *message.Message) error {
		if seen.Add(msg.UUID); msg.UUID == "slow" {
			<-msg.Context().Done()
		}
		return msg.Context().Err()
	})
	rig.Send(append([]string{"slow"}, testrig.Numbers("", 203)...)...)
	seen.Wait(t, 204)

	mentions(t, r.Shutdown(shortly(t)), "1 on queue")
	rig.Node.WaitDepth(t, rig.Queue.Name, 1)
	if left := rig.Node.Take(t, rig.Queue.Name, 1)[0]; left.MessageId != "slow" {
		t.Errorf("%q is left", left.MessageId)
	}
}
