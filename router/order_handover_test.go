package router_test

import (
	"context"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestDeploysAndPausesKeepTheOrderAndRepeatNothing(t *testing.T) {
	rig := orderedRig(t)
	const n = 6000
	rig.Send(keyed("m", n, 50)...)
	var handled ids
	start := func() *router.Router {
		return rig.Start(router.Consumer{Order: byKey()}, func(msg *message.Message) error {
			if _, number := keyOf(msg.UUID); number%10 == 0 && middleware.Attempt(msg) < 3 {
				return errFlaky
			}
			handled.Add(msg.UUID)
			return nil
		})
	}
	active := start()
	for round := range 6 {
		standby := start()
		handled.Wait(t, round*n/7+1)
		if round%2 == 0 {
			active.Pause()
			handled.Wait(t, min(handled.Len()+100, n))
		}
		must(t, active.Close())
		active = standby
	}
	handled.Wait(t, n)
	must(t, active.Close())
	if equal(t, "out of order", outOfOrder(handled.All())); handled.Len() != n {
		t.Errorf("%d calls succeeded for %d messages", handled.Len(), n)
	}
	if retries := len(rig.Events.Of(millrace.EventRetried)); retries != n/10*2 {
		t.Errorf("%d retries: a handover has forgotten attempts", retries)
	}
	rig.Events.WantNone(t, millrace.EventSuspected, millrace.EventParked, millrace.EventOrderAtRisk, millrace.EventInterrupted)
	if notes := rig.Node.Depth(t, rig.Queue.NotesQueue()); notes > 20 {
		t.Errorf("%d notes are left", notes)
	}
}

func TestAWaitOutlastsADeploy(t *testing.T) {
	rig := orderedRig(t)
	const wait = 3 * time.Second
	var times testrig.Log[time.Time]
	var attempts testrig.Log[int]
	handle := func(msg *message.Message) error {
		if times.Add(time.Now()); attempts.Add(middleware.Attempt(msg)) == 1 {
			return millrace.RetryAfter(errFlaky, wait)
		}
		return nil
	}
	first := rig.Start(router.Consumer{}, handle)
	rig.Send("m")
	rig.Events.Wait(t, millrace.EventRetried, 1)
	must(t, first.Close())
	rig.Start(router.Consumer{}, handle)
	if equal(t, "attempts", attempts.Wait(t, 2), 1, 2); times.All()[1].Sub(times.All()[0]) < wait {
		t.Errorf("it ran at %v", times.All())
	}
}

func TestACutLinkCancelsTheHandlersBeforeTheStandbyStarts(t *testing.T) {
	rig := orderedRig(t)
	direct := rig.Config.Connection
	proxy := rig.Proxy()
	var log ids
	rig.Start(router.Consumer{Order: byKey()}, func(msg *message.Message) error {
		log.Add("first starts " + msg.UUID)
		<-msg.Context().Done()
		log.Add("first ends")
		return msg.Context().Err()
	})
	rig.Send("a-0", "a-1")
	log.Wait(t, 1)
	rig.Config.Connection = direct
	rig.Start(router.Consumer{Order: byKey()}, func(msg *message.Message) error {
		log.Add("second has " + msg.UUID)
		return nil
	})
	proxy.Down()
	equal(t, "calls", log.Wait(t, 4), "first starts a-0", "first ends", "second has a-0", "second has a-1")
	rig.Events.WantNone(t, millrace.EventRetried, millrace.EventSuspected)
}

func TestWhatASmallerPrefetchHasShuffledIsPutBackInOrder(t *testing.T) {
	rig := orderedRig(t)
	sent := testrig.Numbers("a-", 30)
	rig.Send(sent...)
	forced, cancel := context.WithCancel(t.Context())
	cancel()
	for _, prefetch := range []int{20, 8} {
		r := rig.Start(router.Consumer{Order: byKey(), Prefetch: prefetch}, func(msg *message.Message) error {
			<-msg.Context().Done()
			return msg.Context().Err()
		})
		testbroker.Eventually(t, "the prefetch to fill", func() bool { return orderStatus(r).Messages == prefetch })
		_ = r.Shutdown(forced) // it cuts the handler short
		rig.Node.WaitDepth(t, rig.Queue.Name, len(sent))
	}
	var seen ids
	rig.Start(router.Consumer{Order: byKey(), Prefetch: 20}, recording(&seen))
	equal(t, "handled", seen.Wait(t, len(sent)), sent...)
}

func TestTheOrderDoesNotDependOnTheNotes(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*testrig.Rig){
		"garbage": func(rig *testrig.Rig) {
			rig.Node.Publish(rig.T, "", rig.Queue.NotesQueue(), amqp.Publishing{Body: []byte(`{"version":1,"messages":7}`)})
		},
		"a queue that refuses": func(rig *testrig.Rig) {
			rig.Node.SetPolicy(rig.T, rig.Queue.Name, "^"+rig.Queue.NotesQueue()+"$", map[string]any{"max-length-bytes": 1})
			rig.Node.Publish(rig.T, "", rig.Queue.NotesQueue(), amqp.Publishing{Body: []byte("{}")})
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig := orderedRig(t)
			spoil(rig)
			sent := testrig.Numbers("a-", 20)
			rig.Send(sent...)
			channel := rig.Node.Channel(t)
			deliveries, err := channel.Consume(rig.Queue.Name, "", false, false, false, false, nil)
			must(t, err)
			for range sent {
				testrig.Await(t, "a delivery", deliveries)
			}
			must(t, channel.Close())
			var seen ids
			r := rig.Start(router.Consumer{Order: byKey()}, recording(&seen))
			equal(t, "handled", seen.Wait(t, len(sent)), sent...)
			must(t, r.Close())
		})
	}
}

func TestAKillerIsParkedAndItsFollowersKeepTheirOrder(t *testing.T) {
	t.Parallel()
	for _, kind := range []topology.QueueType{topology.Quorum, topology.Classic} {
		t.Run(kind.String(), func(t *testing.T) {
			rig := testrig.New(t)
			rig.Queue.Ordered, rig.Queue.Type = true, kind
			rig.Declare()
			healthy := keyed("good", 1000, 20)
			rig.Send(slices.Insert(slices.Clone(healthy), 300, "exit-k0-0")...)
			ledger := newLedger(t)
			spec := workerSpec{URLs: rig.Config.Connection.URLs, Queues: []topology.Queue{rig.Queue}, Workers: 16, Work: time.Millisecond, Ledger: ledger, Keys: true, Order: true}
			workers := []*supervisor{supervise(t, spec), supervise(t, spec)}

			if msg, failure := rig.DeadLetter(); msg.UUID != "exit-k0-0" || failure.Reason != millrace.ReasonCrash || failure.OrderKey != "k0" {
				t.Errorf("%s: %+v", msg.UUID, failure)
			}
			testbroker.Eventually(t, "all healthy messages", func() bool { return len(readLedger(t, ledger)) == len(healthy) })
			if deaths := workers[0].stop() + workers[1].stop(); deaths > 5 || rig.Node.Depth(t, rig.DLQ()) > 0 {
				t.Errorf("it took %d deaths, and %d others were parked", deaths, rig.Node.Depth(t, rig.DLQ()))
			}
			equal(t, "out of order", outOfOrder(ledgerInOrder(t, ledger)))
		})
	}
}

func TestKillersInARowAreEachParkedOnce(t *testing.T) {
	rig := orderedRig(t)
	rig.Send("exit-a-0", "exit-a-1", "good-a-2")
	ledger := newLedger(t)
	worker := supervise(t, workerSpec{URLs: rig.Config.Connection.URLs, Queues: []topology.Queue{rig.Queue}, Ledger: ledger, Keys: true, Order: true})
	testbroker.Eventually(t, "the healthy message", func() bool { return len(readLedger(t, ledger)) == 1 })
	if deaths, parked := worker.stop(), rig.Node.Depth(t, rig.DLQ()); deaths > 8 || parked != 2 {
		t.Errorf("%d deaths, and %d dead letters", deaths, parked)
	}
}

func TestANotesQueueThatIsDeletedComesBack(t *testing.T) {
	rig := orderedRig(t)
	rig.Start(router.Consumer{}, recording(new(ids)))
	_, err := rig.Node.Channel(t).QueueDelete(rig.Queue.NotesQueue(), false, false, false)
	must(t, err)
	testbroker.Eventually(t, "the notes queue", func() bool {
		states, err := topology.Inspect(t.Context(), rig.Config.Connection, rig.Queue)
		return err == nil && !slices.ContainsFunc(states, func(s topology.QueueState) bool { return !s.Exists })
	})
}

func ledgerInOrder(t *testing.T, path string) []string {
	text, err := os.ReadFile(path)
	must(t, err)
	return strings.Fields(string(text))
}

func TestAnOpenBreakerKeepsTheOrderAndTheQueue(t *testing.T) {
	rig := orderedRig(t)
	rig.Send(append([]string{"bad-z-0", "z-1"}, keyed("m", 200, 10)...)...)
	var down atomic.Bool
	down.Store(true)
	var handled, standby ids
	c := router.Consumer{Order: byKey(), Breaker: &middleware.BreakerConfig{Recovery: 100 * time.Millisecond}}
	r := rig.Start(c, func(msg *message.Message) error {
		if down.Load() || msg.UUID == "bad-z-0" {
			return errFlaky
		}
		handled.Add(msg.UUID)
		return nil
	})
	rig.Events.Wait(t, millrace.EventBreakerOpened, 1)
	rig.Start(c, recording(&standby))
	rig.Events.Wait(t, millrace.EventBreakerOpened, 6)
	rig.Events.WantNone(t, millrace.EventParked)
	down.Store(false)

	// The last attempt counts only once another message has succeeded.
	testbroker.Eventually(t, "the bad message to be parked", func() bool {
		rig.Send("other-0")
		return len(rig.Events.Of(millrace.EventParked)) > 0
	})
	waitForAll(t, &handled, append(keyed("m", 200, 10), "z-1"))
	equal(t, "out of order", outOfOrder(handled.All()), "z-1")
	equal(t, "on the standby", standby.All())
	must(t, r.Close())
}
