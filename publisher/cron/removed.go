package cron

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
)

var (
	errStillRemoved = errors.New("it was removed, and does not tick though a replica declares it: " +
		"call Resume to bring it back, or take it out of Config.Schedules")
	errRemoved = errors.New("it was removed, and no replica declares it: " +
		"call Set to bring it back now, or Retire to have it start when a replica declares it")
)

// notFound is ErrNotFound, with the reason if the entry was removed.
func notFound(e *entry, declarations []declaration) error {
	switch {
	case e == nil:
		return ErrNotFound
	case declarations == nil:
		return fmt.Errorf("%w: %w", ErrNotFound, errRemoved)
	}
	return fmt.Errorf("%w: %w", ErrNotFound, errStillRemoved)
}

// removals finds the schedules that replicas declare while a Remove holds them.
type removals struct {
	held     []millrace.RemovedSchedule
	reported map[*entry]bool
}

func (r *removals) check(s *state, declared map[*entry][]declaration, complete bool, now time.Time) {
	before := r.reported
	r.held, r.reported = nil, map[*entry]bool{}
	for _, e := range s.Entries {
		switch declarations := declared[e]; {
		case e.Removed == 0:
			e.Lapsed, e.Redeclared = false, 0
		case e.holdsAgainst(declarations):
			name := declarations[0].schedule.Name
			if e.Lapsed {
				e.Redeclared = cmp.Or(e.Redeclared, now.Unix())
			}
			if r.reported[e] = true; !before[e] {
				s.report(millrace.Event{Kind: EventStillRemoved, Handler: name, Err: errStillRemoved})
			}
			r.held = append(r.held, millrace.RemovedSchedule{Name: name, RedeclaredSince: unix(e.Redeclared)})
		case complete && e.Lapsed:
			e.Redeclared = 0
		default: // its replica may only be restarting
			r.reported[e] = before[e]
		}
	}
	slices.SortFunc(r.held, func(a, b millrace.RemovedSchedule) int { return cmp.Compare(a.Name, b.Name) })
}
