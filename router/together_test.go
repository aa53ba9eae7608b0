package router_test

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// These tests are of features that meet. Delays on shards are tested with the
// shards, and calls during a drain in package rpc.

// sendToLevels gives each level n messages, and returns their ids.
func sendToLevels(rig *testrig.Rig, n int) (sent []string) {
	for _, level := range rig.Queue.Levels() {
		at := *rig
		at.Queue = level
		texts := testrig.Numbers("good-"+level.Name, n)
		at.Send(texts...)
		sent = append(sent, texts...)
	}
	return sent
}

func TestABreakerThatOneLevelOpensStopsThemAll(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Priorities = true
	r := rig.Start(router.Consumer{Breaker: &middleware.BreakerConfig{Threshold: 1, Recovery: time.Hour}}, recording(new(ids)))
	rig.Send("bad")
	for _, level := range rig.Queue.Levels() {
		testbroker.Eventually(t, "no consumer on "+level.Name, func() bool { return rig.Node.Consumers(t, level.Name) == 0 })
	}
	must(t, promptly(t, r.Close))
}

// It has solitary runs, so it is not parallel.
func TestAnOutageParksNothingOnAnyLevelNotEvenASuspect(t *testing.T) {
	rig := testrig.On(t, testbroker.Shared(t))
	rig.Queue.Priorities = true
	rig.Declare()
	suspect := amqp.Publishing{MessageId: "suspect", Headers: amqp.Table{wire.HeaderDeaths: "1"}}
	rig.Node.Publish(t, "", rig.Queue.Level(topology.Low).SuspectsQueue(), suspect)
	sent := append(sendToLevels(rig, 20), suspect.MessageId)
	var up atomic.Bool
	var handled ids
	r := rig.Start(router.Consumer{Breaker: &middleware.BreakerConfig{Recovery: 2 * testrig.Delay}}, func(msg *message.Message) error {
		if !up.Load() {
			return errFlaky
		}
		handled.Add(msg.UUID)
		return nil
	})

	rig.Events.Wait(t, millrace.EventBreakerOpened, 11)
	up.Store(true)
	waitForAll(t, &handled, sent)
	testbroker.Eventually(t, "every level to resume", func() bool { return r.Status().Consumers[0].State == millrace.Consuming })
	rig.Finish(r)
}

func TestAKillerOnOneLevelBehindABreakerIsParkedAloneAndReplayedToIt(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Priorities = true
	rig.Declare()
	high := rig.Queue.Level(topology.High).Name
	rig.Node.Publish(t, "", high, amqp.Publishing{MessageId: "exit-1"})
	healthy := sendToLevels(rig, 50)
	ledger := newLedger(t)
	worker := supervise(t, workerSpec{URLs: rig.Config.Connection.URLs, Queues: []topology.Queue{rig.Queue}, Breaker: true, Work: time.Millisecond, Ledger: ledger})

	testbroker.Eventually(t, "all healthy messages, and the killer", func() bool {
		return len(readLedger(t, ledger)) == len(healthy) && rig.Node.Depth(t, rig.DLQ()) > 0
	})
	worker.stop()
	replay(rig, deadletter.Filter{Reasons: []millrace.Reason{millrace.ReasonCrash}})
	equal(t, "replayed", []string{rig.Node.Take(t, high, 1)[0].MessageId}, "exit-1")
	equal(t, "dead letters left", []int{rig.Node.Depth(t, rig.DLQ())}, 0)
}

func replay(rig *testrig.Rig, f deadletter.Filter) {
	dead, err := deadletter.New(deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue})
	must(rig.T, err)
	_, err = dead.Replay(rig.T.Context(), f, deadletter.Pace{})
	must(rig.T, err)
}

func TestDedupLetsAReplayRunButOnlyOnce(t *testing.T) {
	rig := testrig.New(t)
	var fixed atomic.Bool
	var handled ids
	r := rig.Start(router.Consumer{Dedup: &middleware.DedupConfig{}}, func(msg *message.Message) error {
		if !fixed.Load() {
			return millrace.Permanent(errFlaky)
		}
		handled.Add(msg.UUID)
		return nil
	})
	rig.Send("a", "a", "b")
	rig.Events.Wait(t, millrace.EventParked, 3)
	fixed.Store(true)
	replay(rig, deadletter.Filter{})

	rig.Events.Wait(t, millrace.EventDuplicate, 1)
	handled.Wait(t, 2)
	rig.Finish(r)
	equal(t, "handled", slices.Sorted(slices.Values(handled.All())), "a", "b")
}
