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
	removals removals
	began    time.Time

	// settled reports whether no tick of a schedule is on its way or about to be.
	settled  func(*entry) bool
	notAdded func(error)

	refused map[string]bool   // digests that were reported as not added
	checked map[string]string // the spec that was last checked for a warning, by name
}

func (r *reconciler) run(s *state, now time.Time) {
	r.began = cmp.Or(r.began, now)
	n := newNames(s, r.roster)
	declared := n.declared
	for _, name := range slices.Sorted(maps.Keys(declared)) {
		former, later := n.linked(name)
		if e := unretired(s.Entries[name]); e == nil {
			r.add(n, name, now)
		} else if other := cmp.Or(ticking(former), ticking(later)); other != nil && e.Removed == 0 && r.left(other, declared) {
			s.retire(other, now, fmt.Errorf("it goes on as %q", name))
		}
	}
	byEntry := newNames(s, r.roster).byEntry()
	for e, all := range byEntry {
		e.note(all, now)
		if own := declared[e.Schedule.Name]; own != nil {
			r.update(s, e, own, all, now)
		}
	}
	r.absences.check(s, r.roster, byEntry, r.settled, now)
	r.removals.check(s, byEntry, r.roster.complete, now)

	for name, e := range s.Entries {
		e.forgetSeen(now)
		if e.Removed != 0 && r.roster.complete && byEntry[e] == nil && now.Sub(time.Unix(e.Removed, 0)) > keepRemoved {
			delete(s.Entries, name)
		}
	}
	r.warn(s)
}

// add starts a declared schedule that the state lacks. If the state has it under
// another name, that one stands for both until it can hand over.
func (r *reconciler) add(n names, name string, now time.Time) {
	declarations, other := n.declared[name], n.find(name)
	if other == nil {
		r.check(declarations[0], n.state.declare(declarations[0].schedule, now))
		return
	}
	// A replica of the first release would add the old name beside the new once it led.
	_, later := n.linked(name)
	forced := other == later && r.settled(later) && slices.ContainsFunc(declarations, func(d declaration) bool { return d.silent })
	if forced || r.left(other, n.declared) {
		r.check(declarations[0], n.state.rename(other, declarations[0], now))
	}
}

// left reports whether a schedule's name is free to go.
func (r *reconciler) left(e *entry, declared map[string][]declaration) bool {
	return r.roster.complete && declared[e.Schedule.Name] == nil && r.settled(e)
}

// update decides which version of a stored schedule is in force. Whichever way a
// deploy goes, it ends with the version of the replicas that remain.
// own are the declarations under its stored name, and all those under either.
func (r *reconciler) update(s *state, e *entry, own, all []declaration, now time.Time) {
	first := own[0]
	var replace bool
	switch {
	case e.overridden():
		// The last leader may only be restarting, so it gets as long as a standby does.
		replace = e.outdated(all) && r.roster.complete && now.Sub(r.began) >= maxTimeout
	case first.member == r.roster.self:
		replace = first.digest != e.Declared
	default:
		replace = e.outdated(own) && r.roster.complete
	}
	if replace {
		r.check(first, s.declare(first.schedule, now))
	}
	e.Schedule.Formerly = formerName(own)
	e.declaredBy(own, r.roster)
}

// note records that replicas have these versions, under either name.
func (e *entry) note(declarations []declaration, now time.Time) {
	e.Undeclared, e.Absent, e.Missing = 0, 0, 0
	if e.Removed != 0 {
		e.Removed = now.Unix() // a leader of any release forgets it by this
	}
	for _, d := range slices.Backward(declarations) {
		switch e.see(d.digest, now); {
		case d.schedule.Name != e.Schedule.Name:
			e.Alias = d.schedule.Name
		case d.silent:
			e.Legacy = d.digest
		default:
			e.Alias = cmp.Or(d.schedule.Formerly, e.Alias)
		}
	}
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

// unretired returns e, unless it is retired.
func unretired(e *entry) *entry {
	if e == nil || e.retired() {
		return nil
	}
	return e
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
