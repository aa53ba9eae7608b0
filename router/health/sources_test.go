package health_test

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
)

// source is an outbox or a scheduler.
type source[S any] struct{ atomic.Pointer[S] }

func (s *source[S]) Status() S { return *s.Load() }

func sourceOf[S any](status S) *source[S] {
	s := &source[S]{}
	s.Store(&status)
	return s
}

// findings also checks that no probe fails.
func findings(t *testing.T, config health.Config) string {
	t.Helper()
	m, err := health.New(nil, config)
	testrig.Must(t, err)
	report := m.Report()
	if !report.Live || !report.Ready || len(report.Outboxes)+len(report.Schedulers) != 1 {
		t.Errorf("%+v", report)
	}
	var all []string
	for _, f := range report.Reasons {
		all = append(all, fmt.Sprint(f.Check, " ", f.Level))
	}
	return strings.Join(all, ", ")
}

func TestAnOutboxIsJudgedByItsRelayBacklogAndAge(t *testing.T) {
	for _, c := range []struct {
		status millrace.OutboxStatus
		want   string
	}{
		{millrace.OutboxStatus{Backlog: 9_999, OldestAge: 59 * time.Second}, ""},
		{millrace.OutboxStatus{Backlog: 10_000, OldestAge: 5 * time.Minute}, "outbox_backlog warning, outbox_age critical"},
		{millrace.OutboxStatus{Backlog: 1, Failing: 1}, "outbox_relay warning"},
		{millrace.OutboxStatus{ReadError: "no database"}, "outbox_relay warning"},
		{millrace.OutboxStatus{Trouble: "no broker", ReadError: "no database"}, "outbox_relay warning"},
	} {
		if got := findings(t, health.Config{Outboxes: []health.Outbox{sourceOf(c.status)}}); got != c.want {
			t.Errorf("%+v gives %q, want %q", c.status, got, c.want)
		}
	}
}

func TestASchedulerIsJudgedByItsPlaceInLineAndItsSchedules(t *testing.T) {
	now, earlier := time.Now(), time.Now().Add(-time.Hour)
	leading := func(schedules ...millrace.ScheduleStatus) millrace.SchedulerStatus {
		return millrace.SchedulerStatus{State: millrace.SchedulerLeading, Schedules: schedules}
	}
	for _, c := range []struct {
		status millrace.SchedulerStatus
		want   string
	}{
		{millrace.SchedulerStatus{State: millrace.SchedulerStandby, Skipped: 3, LastSkipped: earlier}, ""},
		{millrace.SchedulerStatus{State: millrace.SchedulerStandby, Skipped: 3, LastSkipped: now}, "ticks_skipped warning"},
		{millrace.SchedulerStatus{State: millrace.SchedulerStopped}, "scheduler critical"},
		{millrace.SchedulerStatus{State: millrace.SchedulerJoining, Trouble: "no broker", TroubleSince: now}, "scheduler warning"},
		{millrace.SchedulerStatus{State: millrace.SchedulerJoining, Trouble: "no broker", TroubleSince: earlier}, "scheduler critical"},
		{leading(millrace.ScheduleStatus{Owed: 1, OldestOwed: earlier}), ""},
		{leading(millrace.ScheduleStatus{Trouble: "no queue", FailingSince: earlier, Paused: true}), ""},
		{leading(millrace.ScheduleStatus{Trouble: "no queue", FailingSince: now}), "ticks_owed warning"},
		{leading(millrace.ScheduleStatus{Trouble: "no queue", FailingSince: earlier}, millrace.ScheduleStatus{Trouble: "full", FailingSince: now}), "ticks_owed critical"},
		{leading(millrace.ScheduleStatus{UndeclaredSince: now}), "schedule_undeclared warning"},
		{millrace.SchedulerStatus{Removed: []millrace.RemovedSchedule{{Name: "on purpose"}}}, ""},
		{millrace.SchedulerStatus{Removed: []millrace.RemovedSchedule{{RedeclaredSince: now}}}, "schedule_removed warning"},
	} {
		if got := findings(t, health.Config{Schedulers: []health.Scheduler{sourceOf(c.status)}}); got != c.want {
			t.Errorf("%+v gives %q, want %q", c.status, got, c.want)
		}
	}
}

func TestAnOutboxOrSchedulerThatNeverStartsIsAlertedAfterTheStartUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var alerts testrig.Log[health.Check]
		m, err := health.New(nil, health.Config{
			Outboxes:   []health.Outbox{sourceOf(millrace.OutboxStatus{ReadError: "nothing reads it"})},
			Schedulers: []health.Scheduler{sourceOf(millrace.SchedulerStatus{State: millrace.SchedulerStopped})},
			Logger:     testrig.Quiet(), OnAlert: func(a health.Alert) { alerts.Add(a.Check) },
		})
		testrig.Must(t, err)
		go m.Run(t.Context())
		if time.Sleep(29 * time.Second); alerts.Len() > 0 {
			t.Errorf("during the start-up: %v", alerts.All())
		}
		if time.Sleep(3 * time.Second); !slices.Equal(alerts.All(), []health.Check{health.CheckOutboxRelay, health.CheckScheduler}) {
			t.Errorf("after it: %v", alerts.All())
		}
	})
}

func TestAMonitorOfNothingIsRefused(t *testing.T) {
	_, none := health.New(nil, health.Config{})
	_, noRouter := health.New((*router.Router)(nil), health.Config{})
	_, noOutbox := health.New(nil, health.Config{Outboxes: []health.Outbox{(*source[millrace.OutboxStatus])(nil)}})
	for _, err := range []error{none, noRouter, noOutbox} {
		if err == nil || !strings.Contains(err.Error(), "nil") {
			t.Errorf("got %v", err)
		}
	}
}
