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
	errUndeclared = errors.New("no replica has this schedule in its Config any more, and it is still stored: " +
		"call Retire, set Config.RetireAfter, or name it in Formerly if it was renamed")
	errRetired      = errors.New("no replica has declared it for Config.RetireAfter")
	errRetireCalled = errors.New("it was ended by a call of Retire")
)

// absences finds the declared schedules that no replica has any more. Only time
// in which a leader knows every replica counts against one, so an outage does not.
// That time is in the state, and adds up over changes of leader.
type absences struct {
	reportAfter time.Duration
	missing     map[string]*absence
}

type absence struct {
	checked  time.Time
	reported bool
}

func (a *absences) check(s *state, r *roster, declared map[*entry][]declaration, settled func(*entry) bool, now time.Time) {
	before := a.missing
	a.missing = map[string]*absence{}
	if !r.complete {
		return
	}
	for name, e := range s.Entries {
		if e.Lapsed && e.Removed != 0 || e.Declared == "" || declared[e] != nil {
			continue
		}
		gone := cmp.Or(before[name], &absence{checked: now})
		a.missing[name] = gone
		passed := min(now.Sub(gone.checked), 2*refresh) // more means that this process was stopped
		gone.checked = now
		if e.Missing += passed; e.Removed != 0 {
			e.Lapsed = e.Missing >= a.reportAfter
			continue
		}
		if !gone.reported && e.Missing >= a.reportAfter {
			gone.reported, e.Undeclared = true, cmp.Or(e.Undeclared, now.Add(-e.Missing).Unix())
			s.report(millrace.Event{Kind: EventUndeclared, Handler: name, Duration: now.Sub(unix(e.Undeclared)), Err: errUndeclared})
		}
		wait := r.retireAfter(e.Services)
		if wait == 0 || e.overridden() {
			continue
		}
		// An owed tick gets the whole waiting time too.
		owing := len(e.Owed) > 0 && now.Sub(unix(e.Owed[0])) < wait
		if e.Absent += passed; e.Absent >= wait && gone.reported && !owing && settled(e) {
			s.retire(e, now, errRetired)
		}
	}
}

// retireNow carries out Retire. It also ends the hold of a Remove.
func (s *state) retireNow(e *entry, declarations []declaration, complete bool, now time.Time) error {
	switch name := e.Schedule.Name; {
	case declarations != nil:
		return fmt.Errorf("a replica still declares schedule %q, or did in the last %v: "+
			"take it out of every Config.Schedules first, or call Pause or Remove to stop it now", name, maxTimeout)
	case !complete:
		return fmt.Errorf("the leader does not know yet whether a replica declares schedule %q, as one is yet to be heard "+
			"or is of an earlier release: try again later, or call Pause to stop it now", name)
	}
	s.retire(e, now, errRetireCalled)
	return nil
}

// retire ends a schedule so that a leader of any release adds it again when it is
// declared. Only a pause is remembered.
func (s *state) retire(e *entry, now time.Time, why error) {
	name := e.Schedule.Name
	s.end(e, now, "retired")
	e.Declared, e.Covers = "", nil
	if !e.Paused {
		delete(s.Entries, name)
	}
	s.report(millrace.Event{Kind: EventRetired, Handler: name, Err: why})
}

// retired tells a retired schedule from one that Remove ended.
func (e *entry) retired() bool { return e.Removed != 0 && e.Declared == "" }

// declaredBy notes the services that have the schedule. A named one that is not
// running stays on the list.
func (e *entry) declaredBy(declarations []declaration, r *roster) {
	var services []string
	for _, d := range declarations {
		if !d.silent && !slices.Contains(services, d.service) {
			services = append(services, d.service)
		}
	}
	for _, service := range e.Services {
		dropped := r.complete && (service == "" || r.runs(service))
		if !slices.Contains(services, service) && !dropped && len(services) < maxVersions {
			services = append(services, service)
		}
	}
	e.Services = services
}
