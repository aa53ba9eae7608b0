package cron

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
)

// keepRemoved is how long a removed schedule is remembered after the last
// replica that declared it, for the sake of a rollback.
const keepRemoved = 30 * 24 * time.Hour

// reconciler makes the state follow what the replicas declare, for one turn.
type reconciler struct {
	roster   *roster
	absences absences
	began    time.Time

	// settled reports whether no tick of a schedule is on its way or about to be.
	settled  func(*entry) bool
	notAdded func(error)

	refused map[string]bool   // digests that were reported as not added
	checked map[string]string // the spec that was last checked for a warning, by name
}

func (r *reconciler) run(s *state, now time.Time) {
	r.began = cmp.Or(r.began, now)
	declared := r.roster.declarations(true)
	renamed := renames(s, declared)
	for _, name := range slices.Sorted(maps.Keys(declared)) {
		declarations := declared[name]
		former, later := s.Entries[formerName(declarations)], s.Entries[renamed[name]]
		if e := s.Entries[name]; e == nil || e.retired() {
			r.add(s, declared, name, former, later, now)
		} else if other := cmp.Or(ticking(former), ticking(later)); other != nil && e.Removed == 0 && r.left(other, declared) {
			s.retire(other, now, fmt.Errorf("it goes on as %q", name))
		}
		if e := s.Entries[name]; e != nil && !e.retired() {
			r.update(s, e, declarations, now)
		}
	}
	r.absences.check(s, r.roster, declared, r.settled, now)

	for name, e := range s.Entries {
		e.forgetSeen(now)
		if e.Removed != 0 && r.roster.complete && declared[name] == nil && now.Sub(time.Unix(e.Removed, 0)) > keepRemoved {
			delete(s.Entries, name)
		}
	}
	r.warn(s)
}

// add starts a declared schedule that the state lacks. If the state has it under
// another name, that one ticks for both until it can hand over.
func (r *reconciler) add(s *state, declared map[string][]declaration, name string, former, later *entry, now time.Time) {
	declarations := declared[name]
	// A replica of the first release would add the old name beside the new once it led.
	forced := ticking(later) != nil && r.settled(later) && slices.ContainsFunc(declarations, func(d declaration) bool { return d.silent })
	switch other := cmp.Or(ticking(later), ticking(former)); {
	case other == nil && later != nil && !later.retired(): // removed under its new name
	case other == nil:
		r.check(declarations[0], s.declare(declarations[0].schedule, now))
	case forced || r.left(other, declared):
		r.check(declarations[0], s.rename(other, declarations[0].schedule, now))
	}
}

// left reports whether a schedule's name is free to go.
func (r *reconciler) left(e *entry, declared map[string][]declaration) bool {
	return r.roster.complete && declared[e.Schedule.Name] == nil && r.settled(e)
}

// update decides which version of a stored schedule is in force. Whichever way a
// deploy goes, it ends with the version of the replicas that remain.
func (r *reconciler) update(s *state, e *entry, declarations []declaration, now time.Time) {
	first := declarations[0]
	replace := e.outdated(declarations) && r.roster.complete
	switch {
	case e.overridden():
		// The last leader may only be restarting, so it gets as long as a standby does.
		replace = replace && now.Sub(r.began) >= maxTimeout
	case first.member == r.roster.self:
		replace = first.digest != e.Declared
	}
	if replace {
		r.check(first, s.declare(first.schedule, now))
	}
	if e.Removed != 0 {
		e.Removed = now.Unix() // a leader of any release forgets it by this
	}
	e.Schedule.Formerly = formerName(declarations)
	for _, d := range slices.Backward(declarations) {
		if e.see(d.digest, now); d.silent {
			e.Legacy = d.digest
		}
	}
	e.declaredBy(declarations, r.roster)
}

func (r *reconciler) check(d declaration, err error) {
	if err != nil && !r.refused[d.digest] {
		r.refused[d.digest] = true
		r.notAdded(err)
	}
}

// warn reports each doubtful spec once.
func (r *reconciler) warn(s *state) {
	maps.DeleteFunc(r.checked, func(name, _ string) bool { return s.Entries[name] == nil })
	for name, e := range s.Entries {
		if e.Removed == 0 && r.checked[name] != e.Schedule.Spec {
			r.checked[name] = e.Schedule.Spec
			if err := specWarning(e.table); err != nil {
				s.report(millrace.Event{Kind: EventSpecWarning, Handler: name, Err: fmt.Errorf("the Spec %q: %w", e.Schedule.Spec, err)})
			}
		}
	}
}

// renames maps former names to present ones.
func renames(s *state, declared map[string][]declaration) map[string]string {
	renamed := map[string]string{}
	for name, e := range s.Entries {
		former := e.Schedule.Formerly
		if declared[name] != nil {
			former = formerName(declared[name])
		}
		renamed[former] = name
	}
	return renamed
}

func formerName(declarations []declaration) (name string) {
	for _, d := range declarations {
		name = cmp.Or(name, d.schedule.Formerly)
	}
	return name
}

// ticking returns e, unless it is removed.
func ticking(e *entry) *entry {
	if e == nil || e.Removed != 0 {
		return nil
	}
	return e
}

// declare puts a version from a Config in force.
func (s *state) declare(schedule Schedule, now time.Time) error {
	if err := s.put(schedule, now); err != nil {
		return err
	}
	e := s.Entries[schedule.Name]
	e.Declared, e.Covers = e.digest, nil
	return nil
}

// rename gives a schedule's progress and pause to one with another name.
func (s *state) rename(e *entry, schedule Schedule, now time.Time) error {
	before := maps.Clone(s.Entries)
	delete(s.Entries, e.Schedule.Name)
	s.Entries[schedule.Name] = &entry{
		Schedule: e.Schedule, Cursor: e.Cursor, Owed: e.Owed, Last: e.Last, Paused: e.Paused, Edited: e.Edited,
		table: e.table, broken: e.broken,
	}
	if err := s.declare(schedule, now); err != nil {
		s.Entries = before
		return err
	}
	s.report(millrace.Event{Kind: EventRenamed, Handler: schedule.Name, Err: fmt.Errorf("it was %q", e.Schedule.Name)})
	return nil
}
