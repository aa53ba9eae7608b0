// Package outage is what dedup and the inbox share about a store that fails: a
// hazard for events and health checks.
package outage

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	// After the last failure the hazard stays for so long: if the store has worked since,
	// which keeps a busy one from flapping, and if no message has come to tell.
	lingerIfWorking = time.Second
	lingerIfIdle    = time.Minute

	minLingerAfterWait = 15 * time.Second
)

// Leased is a dedup claim whose Commit keeps trying while its store fails.
type Leased interface{ CommitWithin() time.Duration }

// Status shows a hazard while a store fails. It is safe for concurrent use.
type Status struct {
	Store, Fix string

	// Report hears of the hazard if no subscriber of Millrace's does, or with ReportAlways.
	Report       report.Reporter
	ReportAlways bool

	failing atomic.Bool // no use has worked since the last that failed

	mu     sync.Mutex
	last   time.Time
	timer  *time.Timer
	waited time.Time              // the last call of Waited
	until  time.Time              // the hazard stays till then, whatever works
	shown  map[string]chan func() // by queue; each gets the function that ends its hazard
}

// Failed shows the hazard for the queue of a delivery, whose control may be nil.
func (s *Status) Failed(control delivery.Control, cause error) {
	var queue string
	if control != nil {
		queue = control.Topic()
	}
	s.mu.Lock()
	s.failing.Store(true)
	if s.last = time.Now(); s.shown == nil {
		s.shown, s.timer = map[string]chan func(){}, time.AfterFunc(lingerIfIdle, s.end)
	}
	s.timer.Reset(lingerIfIdle)
	over, shown := s.shown[queue]
	if !shown {
		over = make(chan func(), 1)
		s.shown[queue] = over
	}
	s.mu.Unlock()
	if !shown {
		text := fmt.Sprintf("%s fails: %s", s.Store, wire.Clip(wire.ErrorText(cause), 500))
		over <- s.show(control, millrace.Hazard{Kind: millrace.HazardStore, Severity: millrace.SeverityWarning, Queue: queue, Text: text, Fix: s.Fix})
	}
}

// Waited follows [Status.Failed] for a failure that was a wait, of this length. A pool that is
// too small or a lock lets other messages through, and the next failure takes another wait and
// maybe a retry's delay. So the hazard stays for twice the wait, or the gap between two.
func (s *Status) Waited(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	if gap := now.Sub(s.waited); gap < lingerIfIdle {
		d = max(d, gap)
	}
	s.waited = now
	if until := now.Add(min(max(2*d, minLingerAfterWait), lingerIfIdle)); until.After(s.until) {
		s.until = until
	}
	if !s.failing.Load() { // Worked came in between
		s.timer.Reset(time.Until(s.until))
	}
}

func (s *Status) show(control delivery.Control, hazard millrace.Hazard) (over func()) {
	unwarn, emit := func() {}, func(millrace.EventKind) {}
	if control != nil {
		unwarn = control.Warn(hazard)
	}
	if control == nil || s.ReportAlways {
		emit = func(kind millrace.EventKind) {
			s.Report.Emit(millrace.Event{Kind: kind, Queue: hazard.Queue, Err: hazard})
		}
	}
	emit(millrace.EventHazard)
	return func() {
		unwarn()
		emit(millrace.EventHazardGone)
	}
}

// Worked ends the hazard, unless another failure follows soon.
func (s *Status) Worked() {
	if !s.failing.Load() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failing.Swap(false) {
		s.timer.Reset(max(lingerIfWorking-time.Since(s.last), time.Until(s.until)))
	}
}

func (s *Status) end() {
	s.mu.Lock()
	shown := s.shown
	s.shown = nil
	s.failing.Store(false)
	s.mu.Unlock()
	for _, over := range shown {
		(<-over)()
	}
}
