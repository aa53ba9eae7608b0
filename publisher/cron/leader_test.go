package cron

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
)

func TestTicksAreOnTimeAndSurviveAChangeOfLeader(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.pass(7 * time.Second)
		job := every("job", "20s")
		job.Missed = Skip
		first := w.lead(job)
		w.pass(40 * time.Second)
		for _, e := range w.events.Of(EventTick) {
			if e.Duration != 0 {
				t.Errorf("%s was %v late", e.MessageID, e.Duration)
			}
		}
		first.crash()
		w.pass(45 * time.Second)
		w.lead(job)
		w.want("job", "00:00:20 00:00:40 00:01:00 00:01:20")
		w.stored()
	})
}

func TestMissedTicksFollowThePolicy(t *testing.T) {
	for _, c := range []struct {
		missed        Missed
		bound         int
		want, skipped string
	}{
		{Skip, 0, "", "01:00:00Z to 2000-01-01T05:00"},
		{"", 0, "05:00:00", "01:00:00Z to 2000-01-01T04:00"},
		{RunAll, 3, "03:00:00 04:00:00 05:00:00", "01:00:00Z to 2000-01-01T02:00"},
		{RunAll, 5, "01:00:00 02:00:00 03:00:00 04:00:00 05:00:00", ""},
	} {
		inWorld(t, func(t *testing.T, w *world) {
			job := Schedule{Name: "job", Spec: "@hourly", Queue: "q", Missed: c.missed, MaxMissed: c.bound}
			w.lead(job).crash()
			w.pass(5*time.Hour + 30*time.Minute)
			w.lead(job)
			w.want("job", c.want)
			got := w.events.Of(EventSkipped)
			if c.skipped == "" && len(got) != 0 || c.skipped != "" && (len(got) != 1 || !strings.Contains(got[0].Err.Error(), c.skipped)) {
				t.Errorf("reported %v, want %q", got, c.skipped)
			}
		})
	}
}

func TestYearsOfMissedTicksAreBounded(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		job := every("job", "1s")
		job.Missed, job.MaxMissed = RunAll, 1000
		w.lead(job).crash()
		w.pass(3650 * 24 * time.Hour)
		w.lead(job)
		if times := w.times("job"); len(times) != 1060 || times[0] != "23:42:21" || times[1059] != "00:00:00" {
			t.Errorf("got %d ticks from %s, want 1,000 missed and 60 within the grace", len(times), times[0])
		}
	})
}

func TestABadDestinationKeepsItsTickAndHoldsUpNoOther(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.refusing(func(ctx context.Context, key string) error {
			switch key {
			case "stuck":
				<-ctx.Done()
				return ctx.Err()
			case "full":
				return errors.New("full")
			}
			return nil
		})
		full := every("full", "10m")
		full.Missed = Skip
		first := w.lead(full, every("stuck", "10m"), every("good", "10m"))
		w.pass(35 * time.Minute)
		w.want("good", "00:10:00 00:20:00 00:30:00")
		if n := len(w.events.Of(EventTickFailed)); n < 50 || n > 60 {
			t.Errorf("%d attempts in 25 minutes, want about one in 30 s", n)
		}
		first.crash()
		w.refusing(nil)
		w.lead()
		w.want("full", "00:10:00")
		w.want("stuck", "00:10:00 00:30:00")
		if n := len(w.events.Of(EventSkipped)); n != 2 {
			t.Errorf("%d reports of skipped ticks, want 2", n)
		}
	})
}

func TestOwedTicksFollowASetAndAreReportedOnRemove(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.refusing(func(_ context.Context, key string) error {
			if key != "right" {
				return errors.New("unroutable")
			}
			return nil
		})
		w.lead(every("fixed", "1h"), every("removed", "1h"))
		w.pass(90 * time.Minute)
		w.set(Schedule{Name: "fixed", Spec: "@every 1h", Queue: "right"})
		w.want("fixed", "01:00:00")
		w.ask(request{Op: opRemove, Name: "removed"})
		if got := w.events.Of(EventSkipped); len(got) != 1 || got[0].MessageID != "removed@2000-01-01T01:00:00Z" {
			t.Errorf("reported %v", got)
		}
	})
}

func TestAPauseIsNotMadeUpFor(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		w.lead(every("job", "10s"))
		w.pass(15 * time.Second)
		w.ask(request{Op: opPause, Name: "job"})
		w.pass(30 * time.Second)
		w.ask(request{Op: opResume, Name: "job"})
		w.pass(10 * time.Second)
		w.want("job", "00:00:10 00:00:50")
	})
}

func TestOnlyAnEditedConfigOverridesRequests(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		want := func(summary string) {
			t.Helper()
			var got []string
			for _, s := range w.stored().list() {
				got = append(got, fmt.Sprint(s.Schedule.Name, strings.TrimPrefix(s.Schedule.Spec, "@every"), " ", s.Paused))
			}
			if strings.Join(got, ", ") != summary {
				t.Fatalf("got %q, want %q", got, summary)
			}
		}
		v1 := []Schedule{every("a", "1h"), every("b", "1h"), every("c", "1h")}
		v2 := []Schedule{every("a", "3h"), every("b", "3h"), every("d", "3h")}
		leader := w.lead(v1...)
		w.set(every("a", "2h"))
		w.ask(request{Op: opPause, Name: "b"})
		w.ask(request{Op: opRemove, Name: "c"})
		leader.crash()
		leader = w.lead(v1...)
		want("a 2h false, b 1h true")

		w.ask(request{Op: opJoin, Schedules: v2})
		want("a 2h false, b 1h true, d 3h false")
		leader.crash()
		leader = w.lead(v2...)
		want("a 2h false, b 3h true, d 3h false")
		w.pass(maxTimeout)
		w.ask(request{Op: opJoin, Schedules: v1})
		want("a 3h false, b 3h true, d 3h false")

		leader.crash()
		leader = w.lead(v1...)
		want("a 1h false, b 1h true, d 3h false")

		leader.crash()
		w.pass(keepRemoved + time.Hour)
		w.lead(v2...)
		if w.stored().Entries["c"] != nil {
			t.Error("a removed schedule is remembered for ever")
		}
	})
}

func stateAt(t *testing.T, revision int64, cursor time.Duration, job Schedule) amqp.Publishing {
	s := newState()
	must(t, s.put(every(job.Name, "1s"), time.Now().Add(cursor)))
	s.Revision, s.Entries[job.Name].Schedule = revision, job
	return amqp.Publishing{Type: typeState, Body: encode(s)}
}

func TestANewLeaderTakesTheHighestOfSeveralStates(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		job := every("job", "10s")
		w.add(stateAt(t, 4, -40*time.Second, job))
		w.add(stateAt(t, 6, -10*time.Second, job))
		w.add(amqp.Publishing{Type: typeState, Body: []byte("{")})
		w.add(amqp.Publishing{Body: []byte("stray")})
		w.add(stateAt(t, 5, -30*time.Second, job))
		w.lead()
		w.want("job", "00:00:00")
		w.stored()
		if n := len(w.events.Of(millrace.EventDropped)); n != 2 {
			t.Errorf("%d messages were reported as dropped, want 2", n)
		}
	})
}

func TestADeposedLeaderSendsNothingAndGivesUp(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		deposed := w.lead(every("job", "10s"))
		w.mu.Lock()
		w.active = nil
		w.mu.Unlock()
		w.lead()
		w.ask(request{Op: opPause, Name: "job"})
		w.pass(time.Minute)
		w.want("job", "")
		if err := <-deposed.done; err == nil || !w.stored().Entries["job"].Paused {
			t.Errorf("it ended with %v, or its late write counted", err)
		}
	})
}

func TestAStateFromALaterReleaseIsLeftAlone(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.add(amqp.Publishing{Type: typeState, Body: []byte(`{"version":2,"schedules":[]}`)})
		if err := <-w.lead(every("job", "1s")).done; !errors.Is(err, errNewer) || w.messages[1].Type != typeState {
			t.Errorf("it ended with %v, and left %v", err, w.messages)
		}
	})
}

func TestAScheduleThatThisHostCannotReadIsKeptAndReported(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.add(stateAt(t, 1, 0, Schedule{Name: "far", Spec: "@hourly", Location: "Mars/Olympus", Queue: "q"}))
		w.lead(every("job", "1m"))
		w.pass(time.Minute)
		w.want("job", "00:01:00")
		if n := len(w.events.Of(EventTickFailed)); n != 8 || w.stored().Entries["far"] == nil {
			t.Errorf("%d reports, or the schedule is gone", n)
		}
	})
}

func TestASlowClockRepeatsNothingAndAWildOneStallsNothing(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.add(stateAt(t, 1, 25*time.Second, every("job", "10s")))
		w.lead()
		w.pass(30 * time.Second)
		w.want("job", "00:00:30")
	})
	inWorld(t, func(t *testing.T, w *world) {
		w.add(stateAt(t, 1, 1000*time.Hour, every("job", "10s")))
		w.lead()
		w.pass(10 * time.Second)
		w.want("job", "00:00:10")
		if n := len(w.events.Of(EventClockSkew)); n != 1 {
			t.Errorf("%d reports of skew", n)
		}
	})
}

func TestAnIdleLeaderRefreshesTheState(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.lead()
		before := w.stored().Revision
		w.pass(time.Minute)
		if n := w.stored().Revision - before; n != 4 {
			t.Errorf("%d writes in a minute", n)
		}
	})
}

func TestStoppingRecordsTheTickOnItsWay(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.refusing(func(context.Context, string) error { time.Sleep(500 * time.Millisecond); return nil })
		first := w.lead(every("job", "10s"))
		w.pass(10 * time.Second)
		first.stop()
		must(t, <-first.done)
		w.lead()
		w.pass(time.Second)
		w.want("job", "00:00:10")
	})
}
