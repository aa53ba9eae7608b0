package health

import (
	"fmt"
	"strings"
	"time"

	"github.com/millrace-go/millrace"
)

// maxNamed is how many schedules one finding names.
const maxNamed = 10

// Scheduler is what a [Monitor] needs of a *cron.Scheduler.
type Scheduler interface {
	Status() millrace.SchedulerStatus
}

// checkScheduler fails neither probe. Only the leader knows of the schedules.
func (m *Monitor) checkScheduler(r *Report, s millrace.SchedulerStatus) {
	r.Schedulers = append(r.Schedulers, s)
	switch {
	case s.State == millrace.SchedulerStopped:
		r.add(CheckScheduler, s.Queue, Critical, "%s", strings.TrimSuffix("the scheduler is not running: "+s.Trouble, ": "))
	case s.Trouble != "":
		r.add(CheckScheduler, s.Queue, m.tickLevel(r.Time.Sub(s.TroubleSince)), "this replica cannot lead: %s", s.Trouble)
	}
	if !s.LastSkipped.IsZero() && r.Time.Sub(s.LastSkipped) < m.config.Window {
		r.add(CheckTicksSkipped, s.Queue, Warning, "ticks were given up %v ago", r.Time.Sub(s.LastSkipped).Round(time.Second))
	}

	var late, undeclared []string
	var longest time.Duration
	for _, schedule := range s.Schedules {
		if !schedule.UndeclaredSince.IsZero() {
			undeclared = append(undeclared, fmt.Sprintf("%q", schedule.Name))
		}
		if schedule.Trouble != "" && !schedule.Paused {
			lasted := r.Time.Sub(schedule.FailingSince)
			longest, late = max(longest, lasted), append(late, fmt.Sprintf("%q for %v: %s", schedule.Name, lasted.Round(time.Second), schedule.Trouble))
		}
	}
	if len(late) > 0 {
		r.add(CheckTicksOwed, s.Queue, m.tickLevel(longest), "ticks are not being published: %s", some(late))
	}
	if len(undeclared) > 0 {
		r.add(CheckUndeclared, s.Queue, Warning, "no replica declares these schedules any more: %s; call Retire, or set RetireAfter", some(undeclared))
	}

	var redeclared []string
	for _, schedule := range s.Removed {
		if !schedule.RedeclaredSince.IsZero() {
			redeclared = append(redeclared, fmt.Sprintf("%q", schedule.Name))
		}
	}
	if len(redeclared) > 0 {
		r.add(CheckRemoved, s.Queue, Warning,
			"these schedules are declared again, and do not tick because they were removed: %s; call Resume, or take them out of the config", some(redeclared))
	}
}

// tickLevel is for a fault that has lasted so long.
func (m *Monitor) tickLevel(lasted time.Duration) Level {
	if limit := m.config.TickOutage; limit > 0 && lasted >= limit {
		return Critical
	}
	return Warning
}

func some(texts []string) string {
	if len(texts) > maxNamed {
		return fmt.Sprintf("%s; and %d more", strings.Join(texts[:maxNamed], "; "), len(texts)-maxNamed)
	}
	return strings.Join(texts, "; ")
}
