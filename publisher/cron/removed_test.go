package cron

import (
	"strings"
	"testing"
	"time"
)

func (w *world) wantRefusal(op, name, text string) answer {
	w.t.Helper()
	a := w.ask(request{Op: op, Name: name})
	if !strings.Contains(a.Error, text) {
		w.t.Fatalf("%s %q gave %q, want %q", op, name, a.Error, text)
	}
	return a
}

func (tn *turn) wantRemoved(summary string) {
	tn.w.t.Helper()
	var got []string
	for _, r := range tn.monitor.snapshot().Removed {
		if got = append(got, r.Name); !r.RedeclaredSince.IsZero() {
			got = append(got, "redeclared")
		}
	}
	if strings.Join(got, " ") != summary {
		tn.w.t.Fatalf("the status has %q as removed, want %q", got, summary)
	}
}

func TestRetireEndsAnUndeclaredScheduleUntilItIsDeclared(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		v2 := having(every("new", "1h"), every("removed", "1h"))
		leader, canary := w.lead(), w.start(v2)
		w.do(opRemove, "removed")
		w.wantRefusal(opRetire, "new", "still declares")
		w.wantRefusal(opRetire, "unknown", "no such")
		canary.leave()
		w.pass(2 * time.Minute)
		if advice := w.events.Of(EventUndeclared)[0].Err.Error(); !strings.Contains(advice, "call Retire") {
			t.Errorf("the advice is %q", advice)
		}
		w.wantRefusal(opResume, "removed", "was removed")
		w.do(opRetire, "new")
		w.do(opRetire, "removed")
		w.wantList("")
		leader.handOver(w.start(v2)).handOver(w.start(Config{}))
		w.wantList("new 1h, removed 1h")
		w.joinSilently()
		w.wantRefusal(opRetire, "new", "does not know yet")
	})
}

func TestAScheduleThatIsDeployedAfterItsRemoveIsReportedAndCanBeBroughtBack(t *testing.T) {
	for _, op := range []string{opResume, opSet} {
		inWorld(t, func(t *testing.T, w *world) {
			job := every("job", "1h")
			leader := w.lead(job).handOver(w.start(Config{}))
			w.do(opRemove, "job")
			leader.wantRemoved("")
			leader = leader.handOver(w.start(having(job))).handOver(w.start(having(job)))
			w.pass(time.Hour)
			w.wantList("")
			leader.wantRemoved("job redeclared")
			if got := w.events.Of(EventStillRemoved); len(got) != 3 || !strings.Contains(got[0].Err.Error(), "call Resume") {
				t.Errorf("three leaders reported %v", got)
			}
			if !w.wantRefusal(opPause, "job", "call Resume").NotFound {
				t.Error("it is not ErrNotFound")
			}
			w.do(op, "job", job)
			w.pass(time.Hour)
			w.want("job", "02:00:00")
			if leader.wantRemoved(""); w.stored().list()[0].Overridden {
				t.Errorf("%s left it overridden", op)
			}
		})
	}
}

func TestAScheduleRemovedWhileDeclaredCountsAsRedeclaredOnlyAfterGraceWithout(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		config := having(every("job", "1h"))
		leader, standby := w.lead(), w.start(config)
		w.do(opRemove, "job")
		for range 4 {
			standby.leave()
			w.pass(45 * time.Second)
			standby = w.start(config)
			leader.wantRemoved("job")
		}
		standby.leave()
		w.pass(2 * time.Minute)
		leader.wantRemoved("")
		w.start(config)
		leader.wantRemoved("job redeclared")
	})
}

func TestTheTimeToReportAndRetireAddsUpOverShortTurns(t *testing.T) {
	for retireAfter, want := range map[time.Duration]string{0: "job 1h undeclared", 30 * time.Second: "", 90 * time.Second: ""} {
		inWorld(t, func(_ *testing.T, w *world) {
			leader := w.lead(every("job", "1h"))
			for range 6 {
				leader = leader.handOver(w.start(Config{RetireAfter: retireAfter}))
			}
			w.wantList(want)
		})
	}
}
