package cron

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/internal/wire"
)

// monitor turns what a replica does into its log, events, telemetry and status.
type monitor struct {
	queue     string
	report    report.Reporter
	telemetry *telemetry.Cron

	mu     sync.Mutex
	status millrace.SchedulerStatus
}

func newMonitor(c Config) *monitor {
	t := telemetry.New(c.Telemetry)
	return &monitor{
		queue: c.Queue, report: report.Reporter{Logger: c.Logger, OnEvent: c.OnEvent, Telemetry: t}, telemetry: t.Cron(c.Queue),
		status: millrace.SchedulerStatus{Queue: c.Queue, State: millrace.SchedulerStopped},
	}
}

// emit logs the routine kinds itself: to a Reporter, a kind that it does not
// know is a warning.
func (m *monitor) emit(e millrace.Event) {
	e.Queue = m.queue
	r := m.report
	r.Telemetry = nil // its metrics for these kinds are those of a router's handlers
	routine := func(level slog.Level, args ...any) {
		r.Log().Log(context.Background(), level, "millrace: "+string(e.Kind), args...)
		r.Logger = slog.New(slog.DiscardHandler)
	}
	switch e.Kind {
	case EventJoined:
		m.enter(millrace.SchedulerStandby, nil)
		routine(slog.LevelInfo, "queue", e.Queue)
	case EventElected:
		m.enter(millrace.SchedulerLeading, nil)
		routine(slog.LevelInfo, "queue", e.Queue)
	case millrace.EventInterrupted:
		m.enter(millrace.SchedulerJoining, e.Err)
	case EventSteppedDown:
		m.enter(millrace.SchedulerJoining, nil)
		routine(slog.LevelInfo, "queue", e.Queue, "cause", e.Err)
	case EventTick:
		routine(slog.LevelDebug, "queue", e.Queue, "message_id", e.MessageID, "duration", e.Duration)
	case EventRetired:
		m.telemetry.Retired(e.Handler)
		fallthrough
	case EventRenamed:
		routine(slog.LevelInfo, "queue", e.Queue, "handler", e.Handler, "cause", e.Err)
	case EventTickFailed:
		m.telemetry.Failed(e.Handler)
	}
	r.Emit(e)
}

// notify reports what a stored state has done.
func (m *monitor) notify(n notice) {
	if n.skipped > 0 {
		m.telemetry.Skipped(n.Handler, n.skipped)
		m.update(func(s *millrace.SchedulerStatus) { s.Skipped, s.LastSkipped = s.Skipped+n.skipped, time.Now() })
	}
	m.emit(n.Event)
}

// forLink returns the reporter of the connection that stands for the lead.
func (m *monitor) forLink() report.Reporter {
	r := m.report
	r.OnEvent = func(e millrace.Event) {
		m.update(func(s *millrace.SchedulerStatus) {
			switch {
			case e.Kind == millrace.EventBlocked:
				setTrouble(s, errBlocked)
			case e.Kind == millrace.EventConnectFailed:
				setTrouble(s, e.Err)
			case e.Kind == millrace.EventUnblocked && s.State != millrace.SchedulerJoining:
				setTrouble(s, nil)
			}
		})
		if m.report.OnEvent != nil {
			m.report.OnEvent(e)
		}
	}
	return r
}

func (m *monitor) enter(state millrace.SchedulerState, trouble error) {
	m.update(func(s *millrace.SchedulerStatus) {
		s.State, s.Schedules, s.Removed, s.UnknownReplicas = state, nil, nil, 0
		setTrouble(s, trouble)
	})
}

func setTrouble(s *millrace.SchedulerStatus, err error) {
	if err == nil {
		s.Trouble, s.TroubleSince = "", time.Time{}
		return
	}
	if s.Trouble = wire.ErrorText(err); s.TroubleSince.IsZero() {
		s.TroubleSince = time.Now()
	}
}

func (m *monitor) update(change func(*millrace.SchedulerStatus)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change(&m.status)
}

func (m *monitor) snapshot() (status millrace.SchedulerStatus) {
	m.update(func(s *millrace.SchedulerStatus) { status = *s })
	status.Schedules, status.Removed = slices.Clone(status.Schedules), slices.Clone(status.Removed)
	return status
}
