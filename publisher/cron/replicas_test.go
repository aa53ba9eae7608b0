package cron_test

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/cron"
)

func (s *site) yearly(name string) cron.Schedule {
	return cron.Schedule{Name: name, Spec: "@yearly", Queue: s.queue}
}

// retiring has the usual schedule and more, and retires after a second.
func (s *site) retiring(more ...cron.Schedule) cron.Config {
	config := s.config()
	config.RetireAfter, config.Schedules = time.Second, append(config.Schedules, more...)
	return config
}

// listed returns the schedules by name.
func (s *site) listed() map[string]cron.Status {
	list, err := build(s.t, s.config()).List(s.t.Context())
	must(s.t, err)
	byName := map[string]cron.Status{}
	for _, status := range list {
		byName[status.Schedule.Name] = status
	}
	return byName
}

// What a leader knows of the others rests on this.
func TestTheBrokerGivesTheLeadInOrderOfArrival(t *testing.T) {
	s := newSite(t)
	line := []*replica{s.lead(s.config())}
	for range 4 {
		line = append(line, s.join(s.config()))
	}
	for range 8 {
		line[0].stop()
		line = append(line[1:], s.join(s.config()))
		line[0].Wait(t, cron.EventElected, 1)
	}
}

func TestOnlyTheScheduleOfACanaryThatHasLeftIsRetired(t *testing.T) {
	s := newSite(t)
	first, next := s.lead(s.retiring()), s.join(s.retiring())
	s.join(s.retiring(s.yearly("standby")))
	canary := s.join(s.retiring(s.yearly("canary")))
	must(t, first.Set(t.Context(), s.yearly("set")))
	first.stop()
	next.Wait(t, cron.EventElected, 1)
	testbroker.Eventually(t, "the standbys to be heard", func() bool {
		status := next.Status()
		return len(status.Schedules) > 0 && status.UnknownReplicas == 0
	})
	canary.stop()
	next.Wait(t, cron.EventRetired, 1)
	s.waitTick()
	if list, reported := s.listed(), next.Of(cron.EventUndeclared); len(list) != 3 || len(reported) != 1 || reported[0].Handler != "canary" {
		t.Errorf("listed %v, and reported %v", list, reported)
	}
	s.join(s.retiring(s.yearly("canary")))
	if list := s.listed(); len(list) != 4 {
		t.Errorf("after a rollback, listed %v", list)
	}
}

func TestAStandbyThatIsSlowToReturnFromAnOutageKeepsItsSchedule(t *testing.T) {
	s := newSite(t)
	near, far := s.node.Proxy(t), s.node.Proxy(t)
	config, other := s.retiring(), s.retiring(s.yearly("far"))
	config.Connection.URLs, other.Connection.URLs = []string{near.URL()}, []string{far.URL()}
	leader, standby := s.lead(config), s.join(other)
	s.waitTick()
	near.Down()
	far.Down()
	leader.Wait(t, millrace.EventInterrupted, 1)
	near.Up()
	leader.Wait(t, cron.EventElected, 2)
	for range 3 {
		s.waitTick()
	}
	far.Up()
	standby.Wait(t, cron.EventJoined, 2)
	leader.WantNone(t, cron.EventUndeclared, cron.EventRetired)
}

func TestARemoveHoldsWhileTwoVersionsTakeTurns(t *testing.T) {
	s := newSite(t)
	v1, v2 := s.config(), s.config()
	v2.Schedules[0].Spec = "@every 2s"
	leader, standby := s.lead(v1), s.join(v2)
	must(t, leader.Remove(t.Context(), "job"))
	for _, config := range []cron.Config{v1, v2, v1} {
		leader.stop()
		standby.Wait(t, cron.EventElected, 1)
		if list := s.listed(); len(list) != 0 {
			t.Fatalf("listed %v", list)
		}
		leader, standby = standby, s.join(config)
	}
}

func TestRunNowTicksOnceUnderItsOwnIDAndShiftsNothing(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	config := s.config()
	config.Schedules = []cron.Schedule{s.yearly("job"), s.yearly("paused"), {Name: "lost", Spec: "0 0 L * *", Queue: s.queue + ".missing"}}
	tool := build(t, config)
	must(t, s.lead(config).Pause(ctx, "paused"))
	before, ids := s.listed(), map[string]bool{}
	for i, name := range []string{"job", "job", "paused"} {
		id, err := tool.RunNow(ctx, name)
		must(t, err)
		d := s.ticks.Wait(t, i+1)[i]
		if d.MessageId != id || ids[id] || d.Headers[cron.HeaderSchedule] != name || d.Headers[cron.HeaderManual] != "true" {
			t.Errorf("got %+v for the id %q", d, id)
		}
		ids[id] = true
	}
	if after := s.listed(); !after["job"].Next.Equal(before["job"].Next) || !after["job"].Last.IsZero() || !after["paused"].Paused {
		t.Errorf("listed %v", after)
	}
	for name, want := range map[string]error{"lost": publisher.ErrUnroutable, "unknown": cron.ErrNotFound} {
		if _, err := tool.RunNow(ctx, name); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestCallsTakeBothNamesAndSayHowToBringBackWhatWasRemoved(t *testing.T) {
	s := newSite(t)
	config, ctx := s.config(), t.Context()
	config.Schedules = []cron.Schedule{s.yearly("invoices")}
	config.Schedules[0].Formerly = "bills"
	r := s.lead(config)
	if id, err := r.RunNow(ctx, "bills"); err != nil || !strings.HasPrefix(id, "invoices@") {
		t.Errorf("got %q, %v", id, err)
	}
	if err := r.Retire(ctx, "invoices"); err == nil || !strings.Contains(err.Error(), "still declares") {
		t.Errorf("got %v", err)
	}
	must(t, r.Remove(ctx, "bills"))
	if _, err := r.RunNow(ctx, "invoices"); !errors.Is(err, cron.ErrNotFound) || !strings.Contains(err.Error(), "call Resume") {
		t.Errorf("got %v", err)
	}
	must(t, r.Set(ctx, config.Schedules[0]))
	if list := s.listed(); len(list) != 1 || list["invoices"].Overridden {
		t.Errorf("listed %v", list)
	}
}

func TestSetRefusesWhatNewDoesAndARename(t *testing.T) {
	tool := build(t, configFor("amqp://unused.invalid", "q"))
	for want, schedule := range map[string]cron.Schedule{
		"@every 90m": {Name: "job", Spec: "*/90 * * * *", Queue: "q"},
		"Formerly":   {Name: "job", Formerly: "old", Spec: "@daily", Queue: "q"},
	} {
		if err := tool.Set(t.Context(), schedule); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want it to say %q", err, want)
		}
	}
}

func TestTheStatusFollowsAReplicaThroughAnOutage(t *testing.T) {
	s := newSite(t)
	proxy := s.node.Proxy(t)
	leader, standby := s.lead(s.config()), s.join(configFor(proxy.URL(), s.queue))
	want := func(state millrace.SchedulerState, trouble bool) {
		t.Helper()
		testbroker.Eventually(t, string(state), func() bool {
			got := standby.Status()
			return got.State == state && (got.Trouble != "") == trouble && got.TroubleSince.IsZero() != trouble &&
				(len(got.Schedules) == 1) == (state == millrace.SchedulerLeading)
		})
	}
	want(millrace.SchedulerStandby, false)
	leader.stop()
	want(millrace.SchedulerLeading, false)
	proxy.Down()
	want(millrace.SchedulerJoining, true)
	since := standby.Status().TroubleSince
	standby.Wait(t, millrace.EventConnectFailed, 3)
	text, err := json.Marshal(standby.Status())
	if must(t, err); !standby.Status().TroubleSince.Equal(since) || strings.Contains(string(text), "guest:") {
		t.Errorf("got %s, and trouble since %v", text, since)
	}
	proxy.Up()
	want(millrace.SchedulerLeading, false)
	standby.stop()
	want(millrace.SchedulerStopped, false)
}
