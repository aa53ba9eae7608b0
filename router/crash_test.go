package router_test

import (
	"context"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestOnlyMessagesThatKillTheProcessAreParked(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		queue   topology.Queue
		workers int
		killers []string
	}{
		"quorum":           {topology.Queue{}, 16, []string{"exit-1"}},
		"classic":          {topology.Queue{Type: topology.Classic}, 16, []string{"overflow-1"}},
		"quorum, several":  {topology.Queue{}, 16, []string{"exit-1", "exit-2", "overflow-3"}},
		"classic, several": {topology.Queue{Type: topology.Classic}, 16, []string{"exit-1", "exit-2", "exit-3"}},
		"classic, serial":  {topology.Queue{Type: topology.Classic}, 1, []string{"exit-1"}},
		"by reject":        {topology.Queue{Retry: topology.Retry{Layout: topology.RetryByReject}}, 16, []string{"exit-1"}},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			c.queue.Name = rig.Queue.Name
			rig.Queue = c.queue
			rig.Declare()
			healthy := testrig.Numbers("good-", 1000)
			sent := slices.Clone(healthy)
			for i, killer := range c.killers {
				sent = slices.Insert(sent, 300+i*i*5, killer)
			}
			rig.Send(sent...)
			ledger := newLedger(t)
			worker := supervise(t, workerSpec{URLs: rig.Config.Connection.URLs, Queues: []topology.Queue{rig.Queue}, Workers: c.workers, Work: time.Millisecond, Ledger: ledger})

			parked := map[string]bool{}
			for len(parked) < len(c.killers) {
				msg, failure := rig.DeadLetter()
				if parked[msg.UUID] = true; failure.Reason != millrace.ReasonCrash || failure.RoutingKey != rig.Queue.Name {
					t.Errorf("%s: %+v", msg.UUID, failure)
				}
			}
			testbroker.Eventually(t, "all healthy messages", func() bool { return len(readLedger(t, ledger)) == len(healthy) })
			deaths := worker.stop()
			t.Logf("%d deaths", deaths)
			equal(t, "parked", slices.Sorted(maps.Keys(parked)), c.killers...)
			if deaths > 6*len(c.killers) {
				t.Errorf("it took %d deaths", deaths)
			}
			for _, dead := range rig.Node.Take(t, rig.DLQ(), rig.Node.Depth(t, rig.DLQ())) {
				if !parked[dead.MessageId] {
					t.Errorf("%s was parked too", dead.MessageId)
				}
			}
		})
	}
}

func TestAKillerOnOneQueueConvictsNothingOnAnother(t *testing.T) {
	rig := testrig.New(t)
	innocent := testrig.On(t, rig.Node)
	rig.Declare()
	innocent.Declare()
	healthy := testrig.Numbers("good-", 40)
	innocent.Send(healthy...)
	rig.Send("exit-1", "exit-2")
	ledger := newLedger(t)
	worker := supervise(t, workerSpec{
		URLs: rig.Config.Connection.URLs, Queues: []topology.Queue{innocent.Queue, rig.Queue}, Workers: 4, Work: 40 * time.Millisecond, Ledger: ledger,
	})

	rig.Node.Take(t, rig.DLQ(), 2)
	testbroker.Eventually(t, "all healthy messages", func() bool { return len(readLedger(t, ledger)) == len(healthy) })
	worker.stop()
	if n := rig.Node.Depth(t, innocent.DLQ()); n != 0 {
		t.Errorf("%d innocent messages were parked", n)
	}
}

// A solitary run stops the whole process, so these tests are not parallel.

func TestAnyNumberOfRestartsParksNothing(t *testing.T) {
	for _, kind := range []topology.QueueType{topology.Quorum, topology.Classic} {
		t.Run(kind.String(), func(t *testing.T) {
			rig := testrig.On(t, testbroker.Shared(t))
			rig.Queue.Type = kind
			rig.Declare()
			sent := testrig.Numbers("", 3)
			rig.Send(sent...)
			forced, cancel := context.WithCancel(t.Context())
			cancel()
			for range 12 { // each cuts a handler short
				var started ids
				r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
					started.Add(msg.UUID)
					<-msg.Context().Done()
					return msg.Context().Err()
				})
				started.Wait(t, 1)
				mentions(t, r.Shutdown(forced), "unfinished")
			}

			var seen ids
			r := rig.Start(router.Consumer{}, recording(&seen))
			waitForAll(t, &seen, sent)
			must(t, r.Close())
			if suspected := rig.Events.Of(millrace.EventSuspected); len(suspected) > 0 || rig.Node.Depth(t, rig.DLQ()) != 0 {
				t.Errorf("%d were suspected, and %d parked", len(suspected), rig.Node.Depth(t, rig.DLQ()))
			}
		})
	}
}

func TestLinksLostDuringSolitaryRunsParkNothing(t *testing.T) {
	rig := testrig.On(t, testbroker.Shared(t))
	rig.Declare()
	rig.Node.Publish(t, "", rig.Queue.SuspectsQueue(), amqp.Publishing{MessageId: "suspect"})
	proxy := rig.Proxy()
	var seen ids
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		if n := seen.Add(msg.UUID); n <= 4 {
			proxy.Cut()
			rig.Events.Wait(t, millrace.EventInterrupted, n)
		}
		return nil
	})

	seen.Wait(t, 5)
	rig.Finish(r)
}

func TestASuspectThatMerelyFailsIsRetriedWithItsFirstRoute(t *testing.T) {
	rig := testrig.On(t, testbroker.Shared(t))
	rig.Queue.Bindings = []topology.Binding{{Exchange: rig.Queue.Name, Key: "#"}}
	rig.Declare()
	rig.Node.Publish(t, rig.Queue.Name, "order.paid", amqp.Publishing{MessageId: "bad"})
	rig.Redeliver(3)
	var keys, marks ids
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		marks.Add(msg.Metadata[wire.HeaderSuspect])
		keys.Add(msg.Metadata[millrace.MetadataRoutingKey])
		return errFlaky
	})

	_, failure := rig.DeadLetter()
	rig.Finish(r)
	equal(t, "routing keys", keys.All(), "order.paid", "order.paid", "order.paid")
	equal(t, "marks", marks.All(), "beside", "", "")
	if failure.Reason != millrace.ReasonExhausted || failure.Exchange != rig.Queue.Name {
		t.Errorf("failure: %+v", failure)
	}
}

func TestASuspectWhoseDeadLetterIsRefusedHoldsUpNoOther(t *testing.T) {
	rig := testrig.On(t, testbroker.Shared(t))
	rig.Queue.DeadLetter.MaxLength = 1
	rig.Declare()
	fillers := fillDeadLetterQueue(rig)
	convicts := slices.Repeat([]amqp.Publishing{{Headers: amqp.Table{wire.HeaderDeaths: "2"}}}, 6)
	rig.Node.Publish(t, "", rig.Queue.SuspectsQueue(), append(convicts, amqp.Publishing{MessageId: "innocent"})...)
	var seen ids
	r := rig.Start(router.Consumer{}, recording(&seen))

	equal(t, "handled", seen.Wait(t, 1), "innocent")
	rig.Events.Wait(t, millrace.EventHeld, 1)
	rig.Node.Take(t, rig.DLQ(), fillers+len(convicts))
	rig.Finish(r)
}

func TestASuspectThatSucceedsIsAckedBeforeAnotherQueuesKillerRuns(t *testing.T) {
	rig := testrig.New(t)
	innocent := testrig.On(t, rig.Node)
	rig.Declare()
	innocent.Declare()
	suspect := amqp.Publishing{MessageId: "good-1", Headers: amqp.Table{wire.HeaderDeaths: "1"}}
	rig.Node.Publish(t, "", innocent.Queue.SuspectsQueue(), slices.Repeat([]amqp.Publishing{suspect}, 5)...)
	rig.Send("exit-1")
	ledger := newLedger(t)
	worker := supervise(t, workerSpec{URLs: rig.Config.Connection.URLs, Queues: []topology.Queue{innocent.Queue, rig.Queue}, Ledger: ledger})

	rig.DeadLetter()
	testbroker.Eventually(t, "the suspects", func() bool { return readLedger(t, ledger)["good-1"]+rig.Node.Depth(t, innocent.DLQ()) >= 5 })
	worker.stop()
	if handled := readLedger(t, ledger)["good-1"]; handled != 5 || rig.Node.Depth(t, innocent.DLQ()) != 0 {
		t.Errorf("%d were handled, and %d parked", handled, rig.Node.Depth(t, innocent.DLQ()))
	}
}
