package cron

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
)

func retiring(service string, schedules ...Schedule) Config {
	return Config{Service: service, RetireAfter: time.Hour, Schedules: schedules}
}

func having(schedules ...Schedule) Config { return Config{Schedules: schedules} }

func renamed(from, to, d string) Schedule {
	s := every(to, d)
	s.Formerly = from
	return s
}

// leave stops a replica in good order.
func (tn *turn) leave() {
	tn.stop()
	must(tn.w.t, <-tn.done)
	tn.abort()
}

// handOver has next lead, and gives it time to hear of the others.
func (tn *turn) handOver(next *turn) *turn {
	tn.leave()
	next.promote().w.pass(4 * maxInterval)
	return next
}

// joinSilently is a replica of the first release, as a leader sees it.
func (w *world) joinSilently(schedules ...Schedule) { w.ask(request{Op: opJoin, Schedules: schedules}) }

func (w *world) wantList(summary string) {
	w.t.Helper()
	var got []string
	for _, s := range w.stored().list() {
		text := s.Schedule.Name + strings.TrimPrefix(s.Schedule.Spec, "@every")
		if s.Paused {
			text += " paused"
		}
		if !s.UndeclaredSince.IsZero() {
			text += " undeclared"
		}
		got = append(got, text)
	}
	if strings.Join(got, ", ") != summary {
		w.t.Fatalf("the list is %q, want %q", got, summary)
	}
}

func TestAScheduleThatNoReplicaDeclaresIsReportedAndByDefaultKept(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		leader := w.lead(every("kept", "1h"))
		w.set(every("set", "1h"))
		canary := w.start(having(every("kept", "1h"), every("canary", "1h")))
		w.pass(10 * time.Minute)
		w.events.WantNone(t, EventUndeclared)
		canary.leave()
		w.pass(3 * time.Hour)
		w.wantList("canary 1h undeclared, kept 1h, set 1h")
		if got := w.events.Of(EventUndeclared); len(got) != 1 || got[0].Handler != "canary" || got[0].Duration != time.Minute {
			t.Errorf("reported %v", got)
		}
		if s := leader.monitor.snapshot().Schedules; s[0].UndeclaredSince.IsZero() || !s[1].UndeclaredSince.IsZero() {
			t.Errorf("the status has %+v", s)
		}
		w.set(every("canary", "1h"))
		w.pass(time.Hour)
		w.wantList("canary 1h, kept 1h, set 1h")
	})
}

func TestARetiredScheduleComesBackWithItsPauseAndNoBacklog(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		v1 := retiring("", every("a", "20m"), every("b", "20m"), every("c", "20m"))
		leader := w.start(v1).promote()
		w.ask(request{Op: opPause, Name: "b"})
		w.set(every("c", "9h"))
		leader = leader.handOver(w.start(retiring("")))
		for range 5 { // the time adds up over changes of leader
			w.pass(10 * time.Minute)
			leader = leader.handOver(w.start(retiring("")))
		}
		w.wantList("a 20m undeclared, b 20m paused undeclared, c 9h undeclared")
		w.pass(2 * time.Hour)
		w.wantList("c 9h undeclared")
		if n := len(w.events.Of(EventRetired)); n != 2 {
			t.Errorf("%d reports, want 2", n)
		}
		w.start(v1)
		w.pass(10 * time.Minute)
		w.wantList("a 20m, b 20m paused, c 9h")
		w.want("a", "00:20:00 00:40:00 01:00:00 03:00:00")
	})
}

func TestRetiringGivesAnOwedTickTheWaitingTimeAndThenReportsIt(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.refusing(func(context.Context, string) error { return errors.New("unroutable") })
		leader := w.start(retiring("", every("job", "30m"))).promote().handOver(w.start(retiring("")))
		w.pass(85 * time.Minute)
		w.wantList("job 30m undeclared")
		w.pass(20 * time.Minute)
		w.wantList("")
		if got := w.events.Of(EventSkipped); len(got) != 2 || leader.monitor.snapshot().Skipped != 3 {
			t.Errorf("reported %v", got)
		}
	})
}

func TestNothingIsRetiredWhileAReplicaMayStillWantIt(t *testing.T) {
	job := every("job", "24h")
	for name, story := range map[string]func(w *world){
		"a standby declares it, and joined under another leader": func(w *world) {
			first, next := w.start(retiring("")).promote(), w.start(retiring(""))
			w.start(retiring("", job))
			first.handOver(next)
		},
		"its one replica keeps restarting": func(w *world) {
			w.start(retiring("")).promote()
			for range 4 {
				w.start(retiring("", job)).leave()
				w.pass(40 * time.Minute)
			}
			w.start(retiring("", job))
		},
		"nothing runs for a day, and another version is back first": func(w *world) {
			leader := w.start(retiring("", job)).promote().handOver(w.start(retiring("")))
			w.pass(5 * time.Minute)
			leader.crash()
			w.pass(24 * time.Hour)
			w.start(retiring("")).promote()
			w.pass(30 * time.Minute)
			w.start(retiring("", job))
		},
		"its service is scaled to zero, and another leads": func(w *world) {
			w.start(retiring("billing", job)).promote().handOver(w.start(retiring("shop")))
		},
		"one of its two services is scaled to zero, and the other drops it": func(w *world) {
			shop := w.start(retiring("shop", job)).promote()
			w.start(retiring("billing", job)).leave()
			w.pass(time.Minute)
			shop.handOver(w.start(retiring("shop")))
		},
		"a replica of its service does not retire": func(w *world) {
			w.start(retiring("", job)).promote().handOver(w.start(retiring("")))
			w.start(Config{})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			inWorld(t, func(t *testing.T, w *world) {
				story(w)
				w.pass(70 * time.Minute)
				if w.events.WantNone(t, EventRetired); len(w.stored().list()) != 1 {
					t.Error("it is gone")
				}
			})
		})
	}
}

func TestAStandbyWithLargeSchedulesIsWaitedForUntilItSendsThem(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		large, hasty := every("large", "1h"), Config{RetireAfter: 5 * time.Second}
		large.Body = make([]byte, 2*announceBytes)
		first, next := w.start(hasty).promote(), w.start(hasty)
		w.start(having(large))
		w.pass(maxInterval)
		leader := first.handOver(next)
		if w.wantList("large 1h"); leader.monitor.snapshot().UnknownReplicas != 0 {
			t.Error("it never sent them")
		}
	})
}

func TestLeadersStepDownOnceEachToLearnThatASilentReplicaHasGone(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		config := retiring("", every("ours", "1h"))
		line := []*turn{w.start(config).promote(), w.start(config)}
		w.joinSilently(config.Schedules...)
		w.pass(10 * time.Minute)
		if len(line[0].done) > 0 {
			t.Fatal("it stepped down, though nothing waited on that")
		}
		w.joinSilently(every("theirs", "1h"))
		for range 2 {
			if err := <-line[0].done; !errors.Is(err, errSteppedDown) {
				t.Fatal(err)
			}
			line[0].abort()
			line = append(line[1:], w.start(config))
			w.events.WantNone(t, EventUndeclared)
			line[0].promote()
		}
		w.pass(62 * time.Minute)
		w.wantList("ours 1h")
		w.want("ours", "01:00:00")
	})
}

func TestAStalledLeaderTakesNoStandbyForGone(t *testing.T) {
	self, now := newAnnouncement(Config{}.withDefaults()), time.Now()
	r := newRoster(self)
	r.hear(newAnnouncement(having(every("job", "1h")).withDefaults()).join(nil))
	for i, want := range []int{1, 1, 1, 1, 0} {
		if r.advance(now.Add(time.Duration(i)*time.Hour), false); len(r.members) != want {
			t.Fatalf("%d members in round %d", len(r.members), i)
		}
	}
}

func TestALeaderOfAnotherServiceFollowsTheDeploysOfStandbys(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		w.start(Config{Service: "shop"}).promote()
		v1 := retiring("billing", every("job", "1h"), every("old", "1h"))
		v2 := retiring("billing", every("job", "2h"))
		stable, canary := w.start(v1), w.start(v2)
		w.pass(time.Minute)
		w.wantList("job 1h, old 1h")
		stable.leave()
		w.pass(62 * time.Minute)
		w.wantList("job 2h")
		w.start(v1)
		canary.leave()
		w.pass(time.Minute)
		w.wantList("job 1h, old 1h")
	})
}

func TestNoTurnOfADeployUndoesARequest(t *testing.T) {
	v1, v2, v3 := having(every("job", "1h")), having(every("job", "2h")), having(every("job", "3h"))
	set := request{Op: opSet, Name: "job", Schedules: []Schedule{every("job", "9h")}}
	for _, c := range []struct {
		asked        request
		want, edited string
	}{
		{request{Op: opRemove, Name: "job"}, "", "job 3h"},
		{set, "job 9h", "job 3h"},
		{request{Op: opPause, Name: "job"}, "job %s paused", "job 3h paused"},
	} {
		inWorld(t, func(_ *testing.T, w *world) {
			want := func(spec string) { w.wantList(strings.Replace(c.want, "%s", spec, 1)) }
			leader, next, standby := w.start(v1).promote(), w.start(v1), w.start(v2)
			leader.leave()
			leader = next.promote() // it has yet to hear from the standby
			w.ask(c.asked)
			leader = leader.handOver(standby)
			want("2h")
			for range 2 {
				leader = leader.handOver(w.start(v1))
				want("1h")
				leader = leader.handOver(w.start(v2))
				want("2h")
			}

			canary, stable := w.start(v3), w.start(v2)
			leader.handOver(canary)
			want("3h")
			leader = canary.handOver(stable)
			want("2h")

			canary = w.start(v3)
			leader.leave() // it only restarts
			canary.promote()
			w.pass(10 * time.Second)
			stable = w.start(v2)
			w.pass(time.Minute)
			want("3h")

			stable.leave()
			w.pass(time.Minute)
			w.wantList(c.edited)
		})
	}
}

func TestARemoveOutlastsAMonthWhileAStandbyDeclaresTheSchedule(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		leader, standby := w.lead(), w.start(having(every("job", "1h")))
		w.ask(request{Op: opRemove, Name: "job"})
		leader.leave()
		standby.leave()
		w.pass(keepRemoved + time.Hour)
		leader, standby = w.start(Config{}), w.start(having(every("job", "1h")))
		leader.promote().handOver(standby)
		w.wantList("")
	})
}

func TestARenameFiresEachTimeOnceThroughADeployAndItsRollback(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		v1, v2 := having(every("a", "1s")), having(renamed("a", "b", "1s"))
		leader, next, old := w.start(v1).promote(), w.start(v2), w.start(v1)
		leader = leader.handOver(next)
		w.wantList("a 1s")
		old.leave()
		w.pass(4 * maxInterval)
		w.wantList("b 1s")
		old = w.start(v1)
		w.pass(4 * maxInterval)
		w.wantList("b 1s")
		leader = leader.handOver(old).handOver(w.start(v2))
		w.wantList("b 1s")
		w.joinSilently(v1.Schedules...)
		w.wantList("a 1s")

		ticks := w.ticks.All()
		for i, id := range ticks {
			if want := stamp(at(t, "2000-01-01T00:00:01Z").Add(time.Duration(i) * time.Second)); id[2:] != want {
				t.Fatalf("tick %d is %s, want one at %s", i, id, want)
			}
		}
		if len(ticks) != 100 || len(w.events.Of(EventRenamed)) != 4 {
			t.Errorf("%d ticks in 100 s, and the renames %v", len(ticks), w.events.Of(EventRenamed))
		}

		w.ask(request{Op: opPause, Name: "a"})
		leader = leader.handOver(w.start(v2))
		w.wantList("b 1s paused")
		w.ask(request{Op: opRemove, Name: "b"})
		leader.handOver(w.start(v1))
		w.wantList("")
	})
}

func TestFormerlyEndsAnOldNameThatAlreadyTicksBesideTheNew(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		leader := w.lead(every("a", "1h")).handOver(w.start(having(every("b", "1h"))))
		leader.handOver(w.start(having(renamed("a", "b", "1h"))))
		w.wantList("b 1h")
	})
}

func TestTheStatusShowsAFailingScheduleUntilItTicks(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.refusing(func(context.Context, string) error { return errors.New("full") })
		leader := w.lead(every("job", "1h"))
		w.joinSilently()
		w.pass(70 * time.Minute)
		due, status := at(t, "2000-01-01T01:00:00Z"), leader.monitor.snapshot()
		if s := status.Schedules[0]; s.Owed != 1 || !s.OldestOwed.Equal(due) || !s.FailingSince.Equal(due) || s.Trouble != "full" ||
			status.UnknownReplicas != 1 {
			t.Errorf("got %+v", status)
		}
		w.refusing(nil)
		w.pass(time.Minute)
		if got, want := leader.monitor.snapshot().Schedules[0], (millrace.ScheduleStatus{Name: "job", Last: due}); got != want {
			t.Errorf("got %+v", got)
		}
	})
}

func TestAStoredSpecThatIsNowRefusedTicksAsBeforeWithOneWarning(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.add(stateAt(t, 1, 0, Schedule{Name: "job", Spec: "*/90 * * * *", Queue: "q"}))
		w.lead()
		w.pass(3 * time.Hour)
		w.want("job", "01:00:00 02:00:00 03:00:00")
		if got := w.events.Of(EventSpecWarning); len(got) != 1 || !strings.Contains(fmt.Sprint(got[0].Err), "@every 90m") ||
			w.stored().list()[0].Warning == "" {
			t.Errorf("reported %v", got)
		}
	})
}
