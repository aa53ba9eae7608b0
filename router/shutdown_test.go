package router_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// shortly is a deadline for handlers that are not going to finish.
func shortly(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), 500*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

// promptly fails if do waits anything like the 45 s of a drain.
func promptly(t *testing.T, do func() error) error {
	t.Helper()
	done := make(chan error, 1)
	go func() { done <- do() }()
	select {
	case err := <-done:
		return err
	case <-time.After(9 * time.Second):
		t.Fatal("it did not return promptly")
		return nil
	}
}

func TestADrainLeavesHandlersTheirValuesThePublisherAndRetries(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Retry.Delays = topology.FixedDelay(time.Hour)
	target := testrig.On(t, rig.Node)
	target.Declare()
	type key struct{}
	ctx, stop := context.WithCancel(context.WithValue(t.Context(), key{}, "value"))
	defer stop()

	r := rig.Router()
	var started ids
	draining := make(chan struct{})
	must(t, r.Handle(router.Consumer{Queue: rig.Queue, Workers: 2}, func(msg *message.Message) error {
		started.Add(msg.UUID)
		if <-draining; msg.UUID == "bad" || msg.Context().Value(key{}) != "value" {
			return errFlaky
		}
		r.Publisher().PublishAsync(target.Queue.Name, message.NewMessage("flushed", nil))
		return msg.Context().Err()
	}))
	result := make(chan error, 1)
	go func() { result <- r.Run(ctx) }()
	testrig.Await(t, "the router", r.Running())
	rig.Send("good", "bad", "prefetched")
	started.Wait(t, 2)
	rig.Node.WaitDepth(t, rig.Queue.Name, 0)

	stop()
	rig.Node.WaitDepth(t, rig.Queue.Name, 1)
	close(draining)
	must(t, testrig.Await(t, "Run", result))
	for queue, want := range map[string]int{rig.Queue.Name: 1, rig.Queue.RetryQueue(time.Hour): 1, target.Queue.Name: 1} {
		rig.Node.WaitDepth(t, queue, want)
	}
}

func TestInterruptedWorkSpendsNoAttemptAndTheErrorCountsIt(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(*router.Router) error{
		"deadline": (*router.Router).Close,
		"forced": func(r *router.Router) error {
			ctx, cancel := context.WithCancel(context.Background())
			cancel()
			return r.Shutdown(ctx)
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			if name == "deadline" {
				rig.Config.DrainTimeout = 50 * time.Millisecond
			}
			var started ids
			stubborn := make(chan struct{})
			defer close(stubborn)
			r := rig.Start(router.Consumer{Timeout: router.NoTimeout}, func(msg *message.Message) error {
				if started.Add(msg.UUID); msg.UUID == "stubborn" {
					<-stubborn
				}
				<-msg.Context().Done()
				return errFlaky
			})
			rig.Send("polite", "stubborn")
			started.Wait(t, 2)

			err := promptly(t, func() error { return stop(r) })
			if drain, ok := errtype.As[*millrace.DrainError](err); !ok || drain.Unfinished[rig.Queue.Name] != 2 {
				t.Errorf("the error is %v", err)
			}
			rig.Config.DrainTimeout = 0
			var attempts testrig.Log[int]
			next := rig.Start(router.Consumer{}, func(msg *message.Message) error {
				attempts.Add(middleware.Attempt(msg))
				return nil
			})
			attempts.Wait(t, 2)
			rig.Finish(next)
			equal(t, "attempts", attempts.All(), 1, 1)
		})
	}
}

func TestPauseLeavesTheBacklogInTheBrokerAndResumeKeepsItsOrder(t *testing.T) {
	rig := testrig.New(t)
	var seen ids
	paused := make(chan struct{})
	r := rig.Start(router.Consumer{Workers: 1, Prefetch: 10}, func(msg *message.Message) error {
		seen.Add(msg.UUID)
		<-paused
		return nil
	})
	sent := testrig.Numbers("", 30)
	rig.Send(sent...)
	rig.Node.WaitDepth(t, rig.Queue.Name, 20)
	seen.Wait(t, 1)

	r.Pause()
	close(paused)
	rig.Node.WaitDepth(t, rig.Queue.Name, 29)
	equal(t, "handled while paused", seen.All(), "0")
	r.Resume()
	equal(t, "handled", seen.Wait(t, 30), sent...)

	r.StopIntake()
	r.Resume()
	testbroker.Eventually(t, "no consumer", func() bool { return rig.Node.Consumers(t, rig.Queue.Name) == 0 })
	must(t, r.Publisher().Publish(rig.Queue.Name, message.NewMessage("late", nil)))
	rig.Node.Take(t, rig.Queue.Name, 1)
	rig.Finish(r)
}

func TestPausingUnderLoadLosesAndDoublesNothing(t *testing.T) {
	rig := testrig.New(t)
	var seen ids
	r := rig.Router()
	must(t, r.Handle(router.Consumer{Queue: rig.Queue}, func(msg *message.Message) error {
		if seen.Add(msg.UUID)%50 == 0 {
			r.Pause()
			time.Sleep(5 * time.Millisecond)
			r.Resume()
		}
		return nil
	}))
	rig.Run(r)
	sent := testrig.Numbers("", 2000)
	rig.Send(sent...)

	waitForAll(t, &seen, sent)
	rig.Finish(r)
	if seen.Len() != len(sent) {
		t.Errorf("%d calls", seen.Len())
	}
}

// neverClosed is what a subscriber is to a Watermill router that loses its race.
type neverClosed struct{ message.Subscriber }

func (neverClosed) Close() error { return nil }

func TestClosingWatermillsRouterDrainsOurs(t *testing.T) {
	rig := testrig.New(t)
	r := rig.Router()
	r.Watermill().AddSubscriberDecorators(func(s message.Subscriber) (message.Subscriber, error) { return neverClosed{s}, nil })
	must(t, r.Handle(router.Consumer{Queue: rig.Queue}, recording(new(ids))))
	result := rig.Run(r)
	must(t, promptly(t, r.Watermill().Close))
	must(t, testrig.Await(t, "Run", result))
}

func TestClosingIsPromptInEveryState(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*testrig.Rig, *testbroker.Proxy, *router.Router) <-chan error{
		"before Run": func(*testrig.Rig, *testbroker.Proxy, *router.Router) <-chan error { return nil },
		"running":    func(rig *testrig.Rig, _ *testbroker.Proxy, r *router.Router) <-chan error { return rig.Run(r) },
		"waiting for the broker": func(rig *testrig.Rig, proxy *testbroker.Proxy, r *router.Router) <-chan error {
			proxy.Down()
			result := make(chan error, 1)
			go func() { result <- r.Run(context.Background()) }()
			rig.Events.Wait(rig.T, millrace.EventConnectFailed, 4)
			return result
		},
		"in an outage": func(rig *testrig.Rig, proxy *testbroker.Proxy, r *router.Router) <-chan error {
			result := rig.Run(r)
			proxy.Down()
			rig.Events.Wait(rig.T, millrace.EventInterrupted, 1)
			return result
		},
		"on a silent link": func(rig *testrig.Rig, proxy *testbroker.Proxy, r *router.Router) <-chan error {
			defer proxy.Silence()
			return rig.Run(r)
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			proxy := rig.Proxy()
			rig.Config.Connection.Heartbeat = time.Minute
			r := rig.Router()
			must(t, r.Handle(router.Consumer{Queue: rig.Queue}, recording(new(ids))))
			result := prepare(rig, proxy, r)

			must(t, promptly(t, r.Close))
			must(t, promptly(t, r.Close))
			if result != nil {
				must(t, testrig.Await(t, "Run", result))
			}
			must(t, promptly(t, func() error { return r.Run(context.Background()) }))
		})
	}
}

// A quorum queue's channel sets acks aside while many are on their way, and drops
// those when it closes.
func TestAcksInABurstAtTheEndOfADrainAreNotLost(t *testing.T) {
	const workers, sent = 200, 1000
	rig := testrig.New(t)
	var started ids
	draining := make(chan struct{})
	r := rig.Start(router.Consumer{Workers: workers}, func(msg *message.Message) error {
		started.Add(msg.UUID)
		if <-draining; msg.UUID == "0" {
			time.Sleep(5 * time.Millisecond) // so that the others cannot share a frame
		}
		return nil
	})
	rig.Send(testrig.Numbers("", sent)...)
	started.Wait(t, workers)
	rig.Node.WaitDepth(t, rig.Queue.Name, sent-4*workers)

	r.StopIntake() // which hands 600 back, one by one
	close(draining)
	must(t, r.Close())
	for _, left := range rig.Node.Take(t, rig.Queue.Name, sent-workers) {
		if slices.Contains(started.All(), left.MessageId) {
			t.Fatalf("%s was handled, and came again", left.MessageId)
		}
	}
	rig.Finish(r)
}
