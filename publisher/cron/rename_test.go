package cron

import (
	"testing"
	"time"
)

// do makes a request that must succeed.
func (w *world) do(op, name string, schedules ...Schedule) {
	w.t.Helper()
	if a := w.ask(request{Op: op, Name: name, Schedules: schedules}); a.Error != "" {
		w.t.Fatalf("%s %q: %s", op, name, a.Error)
	}
}

// bills is one schedule under any name: unlike every's, its queue stays.
func bills(name, formerly, d string) Schedule {
	return Schedule{Name: name, Formerly: formerly, Spec: "@every " + d, Queue: "q"}
}

func TestARequestByEitherNameHoldsThroughARenameAndItsRollback(t *testing.T) {
	for _, c := range []struct{ op, name, when, spec string }{
		{opRemove, "a", "before", "1h"},
		{opRemove, "a", "during", "1h"},
		{opRemove, "b", "during", "1h"},
		{opRemove, "b", "during", "2h"},
		{opRemove, "a", "after", "1h"},
		{opSet, "a", "before", "1h"},
		{opSet, "b", "during", "2h"},
		{opSet, "a", "after", "1h"},
		{opPause, "b", "during", "1h"},
		{opPause, "a", "after", "1h"},
	} {
		t.Run(c.op+" "+c.name+" "+c.when+" "+c.spec, func(t *testing.T) {
			inWorld(t, func(_ *testing.T, w *world) {
				v1, v2 := having(bills("a", "", "1h")), having(bills("b", "a", c.spec))
				ask := func(when string) {
					if when == c.when {
						w.do(c.op, c.name, bills(c.name, "", "9h"))
					}
				}
				want := func(name string) {
					w.wantList(map[string]string{opSet: name + " 9h", opPause: name + " 1h paused"}[c.op])
				}
				leader := w.start(v1).promote()
				ask("before")
				canary := w.start(v2)
				ask("during")
				if w.pass(time.Minute); c.when != "after" {
					want("a")
				}
				leader = leader.handOver(canary)
				w.pass(2 * keepSeen)
				ask("after")
				want("b")
				leader = leader.handOver(w.start(v1))
				want("a")
				leader = leader.handOver(w.start(v2)).handOver(w.start(having(bills("b", "", c.spec))))
				want("b")

				leader.handOver(w.start(having(bills("b", "", "3h"))))
				if c.op != opPause {
					w.wantList("b 3h")
				}
			})
		})
	}
}

func TestARenameWithAnEditEndsAnEarlierRemoveOnlyWhenFullyDeployed(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		v1 := having(bills("a", "", "1h"))
		leader := w.start(v1).promote()
		w.do(opRemove, "a")
		canary, stable := w.start(having(bills("b", "a", "2h"))), w.start(v1)
		leader.handOver(canary)
		w.wantList("")
		stable.leave()
		w.pass(time.Minute)
		w.wantList("b 2h")
	})
}

func TestANewLeaderKnowsBothNamesBeforeItHearsFromTheStandbys(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		v1 := having(bills("a", "", "1h"))
		leader, next := w.start(v1).promote(), w.start(v1)
		canary := w.start(having(bills("b", "a", "1h")))
		leader.leave()
		next.promote()
		w.do(opSet, "b", bills("b", "", "9h"))
		w.wantList("a 9h")
		w.pass(time.Minute)
		canary.leave()
		w.pass(time.Minute)
		for _, name := range []string{"b", ""} {
			if a := w.ask(request{Op: opRemove, Name: name}); !a.NotFound {
				t.Errorf("Remove(%q) gave %+v", name, a)
			}
		}
	})
}

func TestARemoveGoesBackToTheOldNameForAReplicaOfTheFirstRelease(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		old := bills("a", "", "1h")
		w.lead(bills("b", "a", "1h"))
		w.do(opRemove, "b")
		w.joinSilently(old)
		if e := w.stored().Entries["a"]; e == nil || e.Removed == 0 || e.Declared != old.digest() {
			t.Errorf("it would start the schedule, given %+v", e)
		}
	})
}
