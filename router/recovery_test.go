package router_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func wantOneConsumer(rig *testrig.Rig) {
	rig.T.Helper()
	testbroker.Eventually(rig.T, "exactly one consumer", func() bool { return rig.Node.Consumers(rig.T, rig.Queue.Name) == 1 })
}

func TestABrokerThatIsDownAtStartUpIsWaitedFor(t *testing.T) {
	rig := testrig.New(t)
	proxy := rig.Proxy()
	proxy.Down()
	var seen ids
	r := rig.Router()
	must(t, r.Handle(router.Consumer{Queue: rig.Queue}, recording(&seen)))
	go r.Run(context.Background()) //nolint:errcheck // Finish gets the same result
	rig.Events.Wait(t, millrace.EventConnectFailed, 4)
	proxy.Up()

	testrig.Await(t, "the router", r.Running())
	rig.Send("order")
	seen.Wait(t, 1)
	rig.Finish(r)
}

func TestTheConsumerComesBackAfterFailuresDuringRecovery(t *testing.T) {
	rig := testrig.New(t)
	proxy := rig.Proxy()
	var seen ids
	r := rig.Start(router.Consumer{}, recording(&seen))
	// These fall after the handshake, at one step after another of the recovery.
	for bytes := 560; bytes < 900; bytes += 60 {
		lost := len(rig.Events.Of(millrace.EventDisconnected))
		proxy.CutAfter(bytes)
		proxy.Cut()
		rig.Events.Wait(t, millrace.EventDisconnected, lost+1)
	}
	proxy.Restore()

	rig.Send("order")
	seen.Wait(t, 1)
	wantOneConsumer(rig)
	must(t, r.Close())
}

func TestAHandlerThatOutlivesItsChannelSettlesNothingOnTheNext(t *testing.T) {
	rig := testrig.New(t)
	proxy := rig.Proxy()
	var started ids
	first := make(chan struct{})
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		if started.Add(msg.UUID) > 2 {
			<-msg.Context().Done() // the redeliveries have the same tags, and never finish
			return errFlaky
		}
		<-first
		return recording(new(ids))(msg)
	})
	rig.Send("good", "bad")
	started.Wait(t, 2)
	proxy.Cut()
	rig.Events.Wait(t, millrace.EventRecovered, 1)
	rig.Node.WaitDepth(t, rig.Queue.Name, 0)
	close(first)
	started.Wait(t, 4)

	mentions(t, r.Shutdown(shortly(t)), "2 on queue")
	rig.Node.WaitDepth(t, rig.Queue.Name, 2)
	if retried := rig.Events.Of(millrace.EventRetried); len(retried) > 0 {
		t.Errorf("a message that the broker had back was copied as well: %v", retried)
	}
}

func TestLostLinksParkNothingAndLeaveThePoolParallel(t *testing.T) {
	t.Parallel()
	for _, kind := range []topology.QueueType{topology.Quorum, topology.Classic} {
		t.Run(kind.String(), func(t *testing.T) {
			const cuts, n = 6, 4
			rig := testrig.New(t)
			rig.Queue.Type = kind
			proxy := rig.Proxy()
			var started ids
			done := make(chan struct{})
			r := rig.Start(router.Consumer{Workers: n}, func(msg *message.Message) error {
				started.Add(msg.UUID)
				<-done
				return nil
			})
			rig.Send(testrig.Numbers("", n)...)
			for round := 1; round <= cuts; round++ {
				started.Wait(t, round*n) // all at once, each time
				proxy.Cut()
				rig.Events.Wait(t, millrace.EventRecovered, round)
				for range n {
					done <- struct{}{}
				}
			}
			started.Wait(t, (cuts+1)*n)
			close(done)
			rig.Finish(r)
		})
	}
}

func TestDeletedSideQueuesComeBack(t *testing.T) {
	t.Parallel()
	for name, layout := range map[string]topology.RetryLayout{
		"by copy": topology.RetryByCopy, "by reject": topology.RetryByReject, "classic": topology.RetryByReject,
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			if rig.Queue.Retry.Layout = layout; name == "classic" {
				rig.Queue.Type = topology.Classic
			}
			var seen ids
			r := rig.Start(router.Consumer{}, recording(&seen))
			channel := rig.Node.Channel(t)
			for _, queue := range []string{rig.Queue.RetryQueue(testrig.Delay), rig.DLQ()} {
				_, err := channel.QueueDelete(queue, false, false, false)
				must(t, err)
			}
			if name == "by reject" {
				rig.Node.WaitDepth(t, rig.Queue.RetryQueue(0), 0) // no copy is sent, so only the periodic check can notice
			}
			must(t, channel.ExchangeDelete(rig.DLQ(), false, false))
			rig.Send("bad")

			rig.DeadLetter()
			rig.Finish(r)
			equal(t, "calls", seen.All(), "bad", "bad", "bad")
		})
	}
}

func TestFaultsOfTheWholeNode(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithShortStalls())

	for name, alarm := range map[string]func(testing.TB, bool){"memory": node.MemoryAlarm, "disk": node.DiskAlarm} {
		t.Run("consumers keep acking under a "+name+" alarm", func(t *testing.T) {
			rig := testrig.On(t, node)
			rig.Declare()
			good := testrig.Numbers("good", 100)
			rig.Send(append(testrig.Numbers("bad", 20), good...)...)
			alarm(t, true)
			lift := sync.OnceFunc(func() { alarm(t, false) })
			defer lift()
			var seen ids
			r := rig.Start(router.Consumer{Workers: 2, Prefetch: 8}, recording(&seen))

			waitForAll(t, &seen, good)
			rig.Events.Wait(t, millrace.EventBlocked, 1)
			lift()
			rig.Events.Wait(t, millrace.EventUnblocked, 1)
			node.Take(t, rig.DLQ(), 20)
			rig.Finish(r)
		})
	}

	t.Run("a shutdown under an alarm keeps its deadline and the message", func(t *testing.T) {
		rig := testrig.On(t, node)
		rig.Declare()
		rig.Send("bad")
		node.MemoryAlarm(t, true)
		defer node.MemoryAlarm(t, false)
		r := rig.Start(router.Consumer{}, recording(new(ids)))
		rig.Events.Wait(t, millrace.EventBlocked, 1)

		mentions(t, promptly(t, func() error { return r.Shutdown(shortly(t)) }), "1 on queue")
		node.WaitDepth(t, rig.Queue.Name, 1)
	})

	t.Run("work resumes after the broker is killed", func(t *testing.T) {
		rig := testrig.On(t, node)
		rig.Queue.Retry.Delays = topology.FixedDelay(time.Second)
		var seen ids
		r := rig.Start(router.Consumer{}, recording(&seen))
		rig.Send("bad")
		rig.Events.Wait(t, millrace.EventRetried, 1)
		node.Kill(t)
		node.Restart(t)

		rig.Events.Wait(t, millrace.EventRecovered, 1)
		rig.Send("good")
		waitForAll(t, &seen, []string{"good"})
		rig.DeadLetter()
		wantOneConsumer(rig)
		must(t, r.Close())
	})

	t.Run("the consumer comes back after the consumer timeout, a channel-only error", func(t *testing.T) {
		_, err := node.Ctl("eval", "application:set_env(rabbit, consumer_timeout, 500), application:set_env(rabbit, channel_tick_interval, 100).")
		must(t, err)
		rig := testrig.On(t, node)
		var seen ids
		again := make(chan struct{})
		r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
			seen.Add(msg.UUID)
			<-again
			return nil
		})
		rig.Send("slow")

		mentions(t, rig.Events.Wait(t, millrace.EventInterrupted, 1)[0].Err, "timed out")
		close(again)
		seen.Wait(t, 2)
		wantOneConsumer(rig)
		rig.Finish(r)
		if lost := rig.Events.Of(millrace.EventDisconnected); len(lost) > 0 {
			t.Errorf("a connection was lost too: %v", lost)
		}
	})
}
