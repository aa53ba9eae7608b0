package cron

import (
	"context"
	"log/slog"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/report"
)

// Events of a scheduler, besides those about its connections. Queue is
// [Config.Queue], Handler is the schedule's name and MessageID the tick's id.
const (
	EventJoined     millrace.EventKind = "cron_joined"      // this replica is in line for the lead
	EventElected    millrace.EventKind = "cron_elected"     // this replica has read the state and leads
	EventTick       millrace.EventKind = "cron_tick"        // a tick was published; Duration is how late
	EventTickFailed millrace.EventKind = "cron_tick_failed" // it is kept, and tried again after Duration
	EventSkipped    millrace.EventKind = "cron_skipped"     // ticks were given up; Err says which and why
	EventClockSkew  millrace.EventKind = "cron_clock_skew"  // the state is Duration ahead of this replica's clock
)

func (c Config) reporter() report.Reporter {
	return report.Reporter{Logger: c.Logger, OnEvent: c.OnEvent}
}

// emit logs the routine kinds itself: to a Reporter, a kind that it does not
// know is a warning.
func (c Config) emit(e millrace.Event) {
	e.Queue = c.Queue
	r := c.reporter()
	routine := func(level slog.Level, args ...any) {
		r.Log().Log(context.Background(), level, "millrace: "+string(e.Kind), args...)
		r.Logger = slog.New(slog.DiscardHandler)
	}
	switch e.Kind {
	case EventJoined, EventElected:
		routine(slog.LevelInfo, "queue", e.Queue)
	case EventTick:
		routine(slog.LevelDebug, "queue", e.Queue, "message_id", e.MessageID, "duration", e.Duration)
	}
	r.Emit(e)
}
