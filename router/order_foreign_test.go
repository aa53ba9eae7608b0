package router_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
	"github.com/millrace-go/millrace/topology"
)

// foreignRig has a work queue with these arguments and no others.
func foreignRig(t *testing.T, arguments amqp.Table) *testrig.Rig {
	rig := testrig.New(t)
	rig.Queue.Declare, rig.Queue.Ordered = topology.SideQueuesOnly, true
	_, err := rig.Node.Channel(t).QueueDeclare(rig.Queue.Name, true, false, false, false, arguments)
	must(t, err)
	return rig
}

func TestOnOthersQueuesTheOrderHoldsInTheProcessAndASecondConsumerIsNamed(t *testing.T) {
	rig := testrig.New(t)
	rig.Declare()
	r := rig.Router()
	must(t, r.Handle(router.Consumer{Queue: rig.Queue, Order: byKey()}, recording(new(ids))))
	if err := r.Run(t.Context()); !errors.Is(err, topology.ErrConflict) {
		t.Fatalf("on a queue without a single active consumer: %v", err)
	} else {
		mentions(t, err, "SideQueuesOnly", "Order")
	}

	rig.SendSuspect("left-0", 0)
	rig.Queue.Declare = topology.SideQueuesOnly
	var seen ids
	r = rig.Start(router.Consumer{Order: byKey()}, recording(&seen))
	rig.Send("bad-a-0", "a-1")
	equal(t, "attempts", ofKey("a", seen.Wait(t, 5)), "bad-a-0", "bad-a-0", "bad-a-0", "a-1")
	equal(t, "from the suspects queue", ofKey("left", seen.All()), "left-0")
	rig.Events.WantNone(t, millrace.EventOrderAtRisk)

	_, err := rig.Node.Channel(t).Consume(rig.Queue.Name, "", false, false, false, false, nil)
	must(t, err)
	mentions(t, rig.Events.Wait(t, millrace.EventOrderAtRisk, 1)[0].Err, "2 consumers", "x-single-active-consumer")
	if s := orderStatus(r); s.Consumers != 2 {
		t.Errorf("%+v", s)
	}
}

func TestKillersAreParkedOnOthersQueuesWithSeveralConsumers(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Type, rig.Queue.Ordered = topology.Plain, true
	rig.Declare()
	ledger := newLedger(t)
	for range 3 {
		supervise(t, workerSpec{URLs: rig.Config.Connection.URLs, Queues: []topology.Queue{rig.Queue}, Work: 50 * time.Millisecond, Ledger: ledger, Keys: true, Order: true})
	}
	testbroker.Eventually(t, "all consumers", func() bool { return rig.Node.Consumers(t, rig.Queue.Name) == 3 })
	rig.Send(append([]string{"exit-a-0", "exit-b-0", "exit-c-0"}, keyed("good", 60, 20)...)...)

	parked := map[string]bool{}
	for len(parked) < 3 {
		msg, failure := rig.DeadLetter()
		if parked[msg.UUID] = true; failure.Reason != millrace.ReasonCrash || !strings.HasPrefix(msg.UUID, "exit") {
			t.Fatalf("%s: %+v", msg.UUID, failure)
		}
	}
	testbroker.Eventually(t, "all healthy messages", func() bool { return len(readLedger(t, ledger)) == 60 })
}

func TestTheOverlapOfAShortDeployIsNamedAndOnlyAWarning(t *testing.T) {
	rig := foreignRig(t, amqp.Table{"x-queue-type": "quorum"})
	rig.Start(router.Consumer{}, recording(new(ids)))
	r := rig.Router()
	must(t, r.Handle(router.Consumer{Queue: rig.Queue}, recording(new(ids))))
	monitor, err := health.New(r, health.Config{Logger: testrig.Quiet()})
	must(t, err)
	rig.Run(r)
	testbroker.Within(t, 4*time.Second, "the report, before the first regular look", func() bool { return monitor.Report().Status != health.Healthy })
	if report := monitor.Report(); report.Status != health.Degraded || report.Reasons[0].Check != health.CheckOrder {
		t.Errorf("%+v", report)
	}
}

func TestTheStandbysOfOthersQueuesAreNoRiskOnceMillraceIsTold(t *testing.T) {
	rig := foreignRig(t, amqp.Table{"x-queue-type": "classic", "x-single-active-consumer": true})
	rig.Queue.Type, rig.Queue.SingleActiveConsumer = topology.Classic, true
	rig.Start(router.Consumer{}, recording(new(ids)))
	standby := rig.Start(router.Consumer{Timeout: 10 * time.Minute}, recording(new(ids)))
	rig.Node.Publish(t, "", rig.DLQ(), amqp.Publishing{})
	testbroker.Eventually(t, "a look", func() bool {
		return slices.Contains(standby.Status().Consumers[0].Depths, millrace.QueueDepth{Queue: rig.DLQ(), Role: "dead-letter", Messages: 1})
	})
	rig.Events.WantNone(t, millrace.EventOrderAtRisk)
}

func TestRestartsDoNotLetTheBrokersDeliveryLimitDropAKeysMessages(t *testing.T) {
	rig := foreignRig(t, amqp.Table{"x-queue-type": "quorum"})
	sent := testrig.Numbers("a-", 5)
	rig.Send(sent...)
	for range 24 {
		r := rig.Start(router.Consumer{Order: byKey()}, func(*message.Message) error { return millrace.Snooze(time.Hour) })
		testbroker.Eventually(t, "the key to wait, or be gone", func() bool {
			s := orderStatus(r)
			return s.WaitingMessages == len(sent) || len(rig.Events.Of(millrace.EventParked)) == len(sent)
		})
		must(t, r.Close())
	}
	if !hasDeliveryLimit(rig) {
		rig.Node.WaitDepth(t, rig.Queue.Name, len(sent))
		return
	}
	mentions(t, rig.Events.Wait(t, millrace.EventOrderAtRisk, 1)[0].Err, "delivery-limit")
	for _, id := range sent {
		if msg, failure := rig.DeadLetter(); msg.UUID != id || failure.Reason != millrace.ReasonDeliveryLimit || failure.OrderKey != "a" {
			t.Errorf("%s in place of %s: %+v", msg.UUID, id, failure)
		}
	}
}

func TestAQueueThatIsOnlyVerifiedCanBlockAndIsNotTakenToHaveOneConsumer(t *testing.T) {
	rig := foreignRig(t, amqp.Table{"x-queue-type": "classic"})
	rig.Queue.Type = topology.Classic
	rig.Declare()
	rig.Queue.Declare = topology.VerifyOnly
	var seen ids
	rig.Start(router.Consumer{Order: &router.Order{Block: true}}, recording(&seen))
	rig.Send("bad", "next")
	rig.Events.Wait(t, millrace.EventKeyBlocked, 1)
	equal(t, "handled", slices.Compact(seen.All()), "bad")
	rig.Start(router.Consumer{}, recording(&seen))
	mentions(t, rig.Events.Wait(t, millrace.EventOrderAtRisk, 1)[0].Err, "2 consumers")
}

// nearTheLimit has a key's messages that have gone back to the queue 17 times.
// RabbitMQ 4 drops them after 20.
func nearTheLimit(t *testing.T) (rig *testrig.Rig, sent []string) {
	rig, sent = foreignRig(t, amqp.Table{"x-queue-type": "quorum"}), testrig.Numbers("a-", 30)
	rig.Send(sent...)
	for range 17 {
		ch := rig.Node.Channel(t)
		deliveries, err := ch.Consume(rig.Queue.Name, "", false, false, false, false, nil)
		must(t, err)
		for range sent {
			<-deliveries
		}
		must(t, ch.Close())
	}
	rig.Node.WaitDepth(t, rig.Queue.Name, len(sent))
	return rig, sent
}

// wantParkedAtTheLimit allows the repeats that a death can cause.
func wantParkedAtTheLimit(t *testing.T, rig *testrig.Rig, sent []string) {
	t.Helper()
	for parked := map[string]bool{}; len(parked) < len(sent); {
		msg, failure := rig.DeadLetter()
		if parked[msg.UUID] = true; failure.Reason != millrace.ReasonDeliveryLimit {
			t.Fatalf("%s: %+v", msg.UUID, failure)
		}
	}
}

func hasDeliveryLimit(rig *testrig.Rig) bool { return !strings.HasPrefix(rig.Node.Version(), "3.") }

func TestAKillerInAnotherQueueCannotKeepMessagesFromBeingParkedAtTheLimit(t *testing.T) {
	rig, sent := nearTheLimit(t)
	other, ledger := testrig.On(t, rig.Node), newLedger(t)
	other.Declare()
	other.Send("exit")
	supervise(t, workerSpec{URLs: rig.Config.Connection.URLs, Queues: []topology.Queue{other.Queue, rig.Queue}, Ledger: ledger})
	if !hasDeliveryLimit(rig) {
		testbroker.Eventually(t, "all to be handled", func() bool { return len(readLedger(t, ledger)) == len(sent) })
		return
	}
	rig.Node.WaitDepth(t, other.DLQ(), 1)
	wantParkedAtTheLimit(t, rig, sent)
}

func TestQuickShutdownsCannotKeepMessagesFromBeingParkedAtTheLimit(t *testing.T) {
	rig, sent := nearTheLimit(t)
	var handled ids
	if !hasDeliveryLimit(rig) {
		rig.Start(router.Consumer{Order: byKey()}, recording(&handled))
		equal(t, "handled", handled.Wait(t, len(sent)), sent...)
		return
	}
	for life := 1; life <= 4 && len(rig.Events.Of(millrace.EventParked)) < len(sent); life++ {
		r := rig.Start(router.Consumer{Order: byKey()}, recording(&handled))
		rig.Events.Wait(t, millrace.EventOrderAtRisk, life)
		must(t, r.Close())
	}
	wantParkedAtTheLimit(t, rig, sent)
	equal(t, "handled", handled.All())
}
