package router_test

import (
	"errors"
	"log/slog"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// useAccount makes the rig connect as a new account.
func useAccount(rig *testrig.Rig, permissions testbroker.Permissions) {
	user := testbroker.Name(rig.T)
	rig.Node.AddUser(rig.T, user, "secret")
	rig.Node.SetPermissions(rig.T, user, "/", permissions)
	rig.Config.Connection.URLs = []string{rig.Node.URLFor(user, "secret", "/")}
}

// verifyOnly declares the side queues of a work queue that exists, and leaves the rig an account that may not.
func verifyOnly(rig *testrig.Rig) {
	rig.Queue.Declare = topology.SideQueuesOnly
	rig.Declare()
	rig.Queue.Declare = topology.VerifyOnly
	useAccount(rig, testbroker.Permissions{Read: ".*", Write: ".*"})
}

// replaceQueue declares a queue as another program would, in place of any that has its name.
func replaceQueue(rig *testrig.Rig, name string, autoDelete bool, arguments amqp.Table) {
	ch := rig.Node.Channel(rig.T)
	_, err := ch.QueueDelete(name, false, false, false)
	must(rig.T, err)
	_, err = ch.QueueDeclare(name, true, autoDelete, false, false, arguments)
	must(rig.T, err)
}

// giveBack returns the work queue's one message so many times, as crashes or restarts do.
func giveBack(rig *testrig.Rig, times int) {
	ch := rig.Node.Channel(rig.T)
	for range times {
		var d amqp.Delivery
		testbroker.Eventually(rig.T, "the message", func() (ok bool) { d, ok, _ = ch.Get(rig.Queue.Name, false); return ok })
		must(rig.T, d.Reject(true))
	}
}

func startError(t *testing.T, rig *testrig.Rig) error {
	t.Helper()
	r := rig.Router()
	must(t, r.Handle(router.Consumer{Queue: rig.Queue}, recording(new(ids))))
	return promptly(t, func() error { return r.Run(t.Context()) })
}

func awaitHazard(t *testing.T, r *router.Router, kind millrace.HazardKind) (found millrace.Hazard) {
	t.Helper()
	testbroker.Eventually(t, "a hazard of kind "+string(kind), func() bool {
		for _, found = range r.Status().Consumers[0].Hazards {
			if found.Kind == kind {
				return true
			}
		}
		return false
	})
	return found
}

func awaitNoHazard(t *testing.T, r *router.Router) {
	t.Helper()
	testbroker.Eventually(t, "no hazard", func() bool { return len(r.Status().Consumers[0].Hazards) == 0 })
}

// pauseOften has a prefetched message go back to the queue at each of so many pauses, and wants it handled in the end.
func pauseOften(t *testing.T, rig *testrig.Rig, c router.Consumer, pauses int) {
	t.Helper()
	gate := testrig.NewGate(t)
	c.Workers, c.Prefetch = 2, 3
	r := rig.Start(c, gate.Handle)
	rig.Send("long-0", "long-1")
	gate.Started.Wait(t, 2)
	rig.Send("waiting")
	rig.Node.WaitDepth(t, rig.Queue.Name, 0)
	left := func() bool { return rig.Node.Depth(t, rig.Queue.SuspectsQueue()) > 0 }
	for range pauses {
		r.Pause()
		testbroker.Eventually(t, "it to go back", func() bool { return left() || rig.Node.Depth(t, rig.Queue.Name) == 1 })
		r.Resume()
		rig.Node.WaitDepth(t, rig.Queue.Name, 0)
	}
	gate.Open()
	equal(t, "handled last", gate.Started.Wait(t, 3)[2:], "waiting")
	rig.Finish(r)
}

func TestAQueuesOwnDeliveryLimitDeletesNothing(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Type, rig.Queue.Declare = topology.Classic, topology.SideQueuesOnly
	replaceQueue(rig, rig.Queue.Name, false, amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": 4, "x-max-length": 100})
	pauseOften(t, rig, router.Consumer{}, 6)
}

func TestQueuesOfTheVhostsDefaultType(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithoutStrict())
	limited := !strings.HasPrefix(node.Version(), "3.")
	plain := func(t *testing.T) *testrig.Rig {
		rig := testrig.On(t, node)
		rig.Queue.Type = topology.Plain
		return rig
	}
	old := plain(t)
	old.Declare()
	node.SetDefaultQueueType(t, "quorum")

	t.Run("a Plain queue from before the default is still declared", func(*testing.T) { old.Declare() })

	t.Run("a Plain queue is named, and others can declare it", func(t *testing.T) {
		rig, log := plain(t), new(testrig.Lines)
		rig.Config.Logger = slog.New(slog.NewTextHandler(log, nil))
		r := rig.Start(router.Consumer{}, recording(new(ids)))
		if !strings.Contains(log.String(), "set_policy -p '") {
			t.Errorf("no warning in: %s", log)
		}
		if limited {
			mentions(t, awaitHazard(t, r, millrace.HazardDeliveryLimit), "quorum", "20", "delivery-limit")
		}
		_, err := node.Channel(t).QueueDeclare(rig.Queue.Name, true, false, false, false, nil)
		must(t, err)
	})

	t.Run("pauses delete nothing", func(t *testing.T) {
		pauseOften(t, plain(t), router.Consumer{CrashTracing: millrace.CrashTracing{Off: true}}, 24)
	})

	t.Run("restarts delete nothing, for an account that may not declare", func(t *testing.T) {
		rig := plain(t)
		rig.Declare()
		verifyOnly(rig)
		rig.Send("waiting")
		giveBack(rig, 20)
		gate, c := testrig.NewGate(t), router.Consumer{CrashTracing: millrace.CrashTracing{Off: true}}
		proxy := node.Proxy(t)
		rig.Config.Connection.URLs[0] = strings.Replace(rig.Config.Connection.URLs[0], node.Addr(), proxy.Addr(), 1)
		rig.Start(c, gate.Handle)
		gate.Started.Wait(t, 1)
		proxy.Down()
		gate.Open()

		var seen ids
		rig.Config.Connection.URLs = []string{node.URL()}
		rig.Start(c, recording(&seen))
		seen.Wait(t, 1)
	})

	t.Run("an ordered queue parks before the limit", func(t *testing.T) {
		if !limited {
			t.Skip("this version has no default limit")
		}
		rig := plain(t)
		rig.Queue.Ordered = true
		rig.Declare()
		rig.Send("a-0")
		giveBack(rig, 17)
		rig.Start(router.Consumer{}, recording(new(ids)))
		if _, failure := rig.DeadLetter(); failure.Reason != millrace.ReasonDeliveryLimit {
			t.Errorf("%+v", failure)
		}
	})

	node.SetDefaultQueueType(t, "stream")
	t.Run("a Plain queue does not become a stream", func(t *testing.T) {
		rig := plain(t)
		mentions(t, startError(t, rig), "stream", "Type")
		if _, err := node.Channel(t).QueueDeclarePassive(rig.Queue.Name, true, false, false, false, nil); err == nil {
			t.Error("it was created")
		}
	})
	t.Run("our own queues and a listener's keep their types", func(t *testing.T) {
		rig := testrig.On(t, node)
		r := rig.Router()
		must(t, r.Handle(router.Consumer{Queue: rig.Queue}, recording(new(ids))))
		must(t, r.Listen(router.Consumer{Queue: topology.Group(testbroker.Name(t), "all")}, recording(new(ids))))
		rig.Run(r)
	})
}

var stream = amqp.Table{"x-queue-type": "stream"}

func TestAStreamIsRefusedAtTheStart(t *testing.T) {
	t.Parallel()
	readOnly := func(rig *testrig.Rig, name string) {
		rig.Declare()
		replaceQueue(rig, name, false, stream)
		rig.Queue.Declare = topology.VerifyOnly
		useAccount(rig, testbroker.Permissions{Read: ".*"})
	}
	for name, prepare := range map[string]func(*testrig.Rig){
		"Everything": func(rig *testrig.Rig) { replaceQueue(rig, rig.Queue.Name, false, stream) },
		"SideQueuesOnly, with a name so long that the broker cuts its reasons": func(rig *testrig.Rig) {
			rig.Queue.Name, rig.Queue.Declare = rig.Queue.Name+strings.Repeat("x", 170), topology.SideQueuesOnly
			replaceQueue(rig, rig.Queue.Name, false, stream)
		},
		"an account that may only read": func(rig *testrig.Rig) { readOnly(rig, rig.Queue.Name) },
		"as the dead-letter queue":      func(rig *testrig.Rig) { readOnly(rig, rig.DLQ()) },
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			prepare(rig)
			err := startError(t, rig)
			if mentions(t, err, "stream", "use a quorum or classic queue"); !errors.Is(err, topology.ErrConflict) {
				t.Errorf("no conflict: %v", err)
			}
		})
	}
}

func TestAStreamThatReplacesAPausedQueueIsReportedAndNotConsumed(t *testing.T) {
	rig := testrig.New(t)
	var seen ids
	r := rig.Start(router.Consumer{}, recording(&seen))
	r.Pause()
	testbroker.Eventually(t, "no consumer", func() bool { return rig.Node.Consumers(t, rig.Queue.Name) == 0 })
	replaceQueue(rig, rig.Queue.Name, false, stream)
	r.Resume()
	mentions(t, awaitHazard(t, r, millrace.HazardQueueType), "stream")

	_, err := rig.Node.Channel(t).QueueDelete(rig.Queue.Name, false, false, false)
	must(t, err)
	awaitNoHazard(t, r)
	rig.Send("after")
	seen.Wait(t, 1)
}
