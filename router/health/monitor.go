// Package health judges a router, outboxes and cron schedulers: it gives a report,
// HTTP handlers for liveness and readiness, and alerts. It needs no management plugin, and adds no load on
// the broker however often it is asked.
package health

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/nils"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/router"
)

// Router is what a [Monitor] needs of a [*router.Router].
type Router interface {
	Status() router.Status
	OnEvent(func(millrace.Event)) (stop func())
}

// Monitor watches one router for as long as that exists. It is safe for concurrent use.
type Monitor struct {
	router Router
	config Config
	began  time.Time
	urgent chan struct{}

	mu      sync.Mutex
	windows map[string]*window // by handler
}

// New begins to count the router's events. It starts no goroutine.
// A service that has only Config.Outboxes or Config.Schedulers gives nil for r.
func New(r Router, config Config) (*Monitor, error) {
	if err := config.fill(); err != nil {
		return nil, err
	}
	m := &Monitor{router: r, config: config, began: time.Now(), urgent: make(chan struct{}, 1), windows: map[string]*window{}}
	switch {
	case r == nil && len(config.Outboxes)+len(config.Schedulers) > 0:
	case nils.Is(r):
		return nil, errors.New("health: the router is nil: give one, or nil with Config.Outboxes or Config.Schedulers")
	default:
		r.OnEvent(m.record)
	}
	return m, nil
}

func (m *Monitor) record(e millrace.Event) {
	if e.Handler == "" {
		return
	}
	m.mu.Lock()
	m.windowOf(e.Handler).record(e, time.Now())
	m.mu.Unlock()
	if isMisconfiguration(e) {
		select {
		case m.urgent <- struct{}{}:
		default:
		}
	}
}

// windowOf needs the lock.
func (m *Monitor) windowOf(handler string) *window {
	w := m.windows[handler]
	if w == nil {
		w = &window{began: m.began, step: m.config.Window / buckets}
		m.windows[handler] = w
	}
	return w
}

// Run makes the checks every second, and at once after a failure of the category
// configuration, and raises the alerts. It returns when ctx ends. A start-up of
// up to 30 s raises none, nor does a shutdown.
func (m *Monitor) Run(ctx context.Context) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	levels := map[Finding]Level{}
	for ran := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-m.urgent:
		}
		running, overdue := m.router == nil || m.router.Status().Running, time.Since(m.began) > 30*time.Second
		if ran = ran || running; running || !ran && overdue {
			r := m.Report()
			if !overdue {
				r.Reasons = slices.DeleteFunc(r.Reasons, r.isStarting)
			}
			levels = m.alert(r, levels)
		}
	}
}

// isStarting reports whether f says only that an outbox or a scheduler has yet to start.
func (r Report) isStarting(f Finding) bool {
	return f.Check == CheckOutboxRelay && slices.ContainsFunc(r.Outboxes, func(o millrace.OutboxStatus) bool { return o.Name == f.Queue && o.ReadAt.IsZero() }) ||
		f.Check == CheckScheduler && slices.ContainsFunc(r.Schedulers, func(s millrace.SchedulerStatus) bool { return s.Queue == f.Queue && s.Trouble == "" })
}

// alert compares r with the levels before it, and returns the new ones. Their
// keys have only a check, a queue and a shard.
func (m *Monitor) alert(r Report, before map[Finding]Level) map[Finding]Level {
	now := map[Finding]Level{}
	for _, reason := range r.Reasons {
		key := Finding{Check: reason.Check, Queue: reason.Queue, Shard: reason.Shard}
		if now[key] = reason.Level; reason.Level != before[key] {
			m.raise(Alert{Finding: reason, Previous: cmp.Or(before[key], OK), Time: r.Time})
		}
	}
	for _, key := range slices.SortedFunc(maps.Keys(before), func(a, b Finding) int {
		return cmp.Or(cmp.Compare(a.Queue, b.Queue), cmp.Compare(a.Check, b.Check), cmp.Compare(a.Shard, b.Shard))
	}) {
		if now[key] == "" {
			m.raise(Alert{Finding: Finding{Check: key.Check, Queue: key.Queue, Shard: key.Shard, Level: OK, Text: "back to normal"}, Previous: before[key], Time: r.Time})
		}
	}
	return now
}

func (m *Monitor) raise(a Alert) {
	to := report.Reporter{Logger: m.config.Logger}
	level := map[Level]slog.Level{OK: slog.LevelInfo, Warning: slog.LevelWarn, Critical: slog.LevelError}[a.Level]
	to.Log().Log(context.Background(), level, "millrace: health", "check", a.Check, "queue", a.Queue, "now", a.Level, "before", a.Previous, "reason", a.Text)
	if m.config.OnAlert != nil {
		to.Hook("OnAlert", func() { m.config.OnAlert(a) })
	}
}
