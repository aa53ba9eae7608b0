package router_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// fillDeadLetterQueue makes one with a MaxLength of 1 refuse from now on. A quorum queue takes
// one more than its limit, and until then all that is sent in one burst.
func fillDeadLetterQueue(rig *testrig.Rig) (fillers int) {
	for ; fillers < 2; fillers++ {
		rig.Node.Publish(rig.T, "", rig.DLQ(), amqp.Publishing{})
	}
	return fillers
}

func TestAFullDeadLetterQueueKeepsMessagesAndHealthyOnesFlow(t *testing.T) {
	const bad = 40 // five times the prefetch
	rig := testrig.New(t)
	rig.Queue.DeadLetter.MaxLength = 10
	var seen ids
	record := recording(&seen)
	r := rig.Start(router.Consumer{Workers: 2, Prefetch: 8}, func(msg *message.Message) error { return millrace.Permanent(record(msg)) })
	good := testrig.Numbers("good", 100)
	rig.Send(append(testrig.Numbers("bad", bad), good...)...)

	waitForAll(t, &seen, good)
	mentions(t, rig.Events.Wait(t, millrace.EventHeld, 1)[0].Err, rig.DLQ(), "refused")
	parked := map[string]bool{}
	for _, dead := range rig.Node.Take(t, rig.DLQ(), bad) {
		parked[dead.MessageId] = true
	}
	rig.Finish(r)
	if len(parked) != bad || seen.Len() != bad+len(good) {
		t.Errorf("%d distinct dead letters, %d calls", len(parked), seen.Len())
	}
}

func TestWithoutPermissionToRetryMessagesAreKeptUntilItIsGranted(t *testing.T) {
	rig := testrig.New(t)
	rig.Declare()
	user := testbroker.Name(t)
	rig.Node.AddUser(t, user, "secret")
	rig.Node.SetPermissions(t, user, "/", testbroker.Permissions{Configure: ".*", Read: ".*", Write: "^$"})
	rig.Config.Connection.URLs = []string{rig.Node.URLFor(user, "secret", "/")}
	rig.Queue.Declare = topology.VerifyOnly
	var seen ids
	r := rig.Start(router.Consumer{Workers: 2, Prefetch: 4}, recording(&seen))
	good := testrig.Numbers("good", 50)
	rig.Send(append(testrig.Numbers("bad", 10), good...)...)

	waitForAll(t, &seen, good)
	mentions(t, rig.Events.Wait(t, millrace.EventHeld, 10)[0].Err, "ACCESS_REFUSED")
	if seen.Len() != 60 {
		t.Errorf("%d calls while the copies were refused", seen.Len())
	}
	rig.Node.SetPermissions(t, user, "/", testbroker.AllowAll())
	rig.Node.Take(t, rig.DLQ(), 10)
	rig.Finish(r)
}

func TestHeldMessagesDoNotDelayAShutdown(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.DeadLetter.MaxLength = 1
	r := rig.Start(router.Consumer{Workers: 1, Prefetch: 1}, func(*message.Message) error { return millrace.Permanent(errFlaky) })
	const sent = 20
	rig.Send(testrig.Numbers("", sent)...)
	rig.Events.Wait(t, millrace.EventHeld, 5)

	must(t, promptly(t, r.Close))
	testbroker.Eventually(t, "every message to be in one of the queues", func() bool {
		return rig.Node.Depth(t, rig.Queue.Name)+rig.Node.Depth(t, rig.DLQ()) == sent
	})
}

func TestAtMostOnceStopsTakingMessagesWhileItCannotPark(t *testing.T) {
	const sent, prefetch = 200, 4
	rig := testrig.New(t)
	rig.Queue.Retry, rig.Queue.DeadLetter.MaxLength = topology.Retry{Attempts: 1}, 1
	var seen ids
	r := rig.Start(router.Consumer{Ack: router.AckAtMostOnce, Workers: 1, Prefetch: prefetch}, recording(&seen))
	rig.Send(testrig.Numbers("bad", sent)...)
	rig.Events.Wait(t, millrace.EventHeld, prefetch)

	mentions(t, r.Close(), "4 on queue")
	if parked := rig.Node.Depth(t, rig.DLQ()); seen.Len() != parked+prefetch {
		t.Errorf("%d were taken, and %d of them parked", seen.Len(), parked)
	}
}
