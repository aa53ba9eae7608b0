package cron

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
)

// names finds a schedule by either of its names. The two names of a rename are
// one schedule, which the state has under one of them at a time.
type names struct {
	state    *state
	declared map[string][]declaration
	renamed  map[string]string // former names to stored ones
	complete bool              // as in roster
}

func newNames(s *state, r *roster) names {
	n := names{state: s, declared: r.declarations(true), renamed: map[string]string{}, complete: r.complete}
	for name, e := range s.Entries {
		former := e.Schedule.Formerly
		if n.declared[name] != nil {
			former = formerName(n.declared[name])
		}
		if former != "" {
			n.renamed[former] = name
		}
	}
	return n
}

func formerName(declarations []declaration) (name string) {
	for _, d := range declarations {
		name = cmp.Or(name, d.schedule.Formerly)
	}
	return name
}

// linked returns the entries under the name before this one, and the name after.
func (n names) linked(name string) (former, later *entry) {
	return n.state.Entries[formerName(n.declared[name])], n.state.Entries[n.renamed[name]]
}

// find returns the entry that a name stands for, removed or not, or else nil.
func (n names) find(name string) *entry {
	former, later := n.linked(name)
	return cmp.Or(unretired(n.state.Entries[name]), ticking(later), ticking(former), unretired(later), unretired(former))
}

// stored returns the name under which a request finds its schedule.
func (n names) stored(name string) string {
	if e := n.find(name); e != nil {
		return e.Schedule.Name
	}
	if !n.complete && name != "" { // a replica that is yet to be heard may link the two
		for other, e := range n.state.Entries {
			if e.Alias == name && !e.retired() {
				return other
			}
		}
	}
	return name
}

// byEntry returns the declarations of each entry, with those under its own name first.
func (n names) byEntry() map[*entry][]declaration {
	all := map[*entry][]declaration{}
	for _, name := range slices.Sorted(maps.Keys(n.declared)) {
		switch e := n.find(name); {
		case e == nil:
		case e.Schedule.Name == name:
			all[e] = slices.Concat(n.declared[name], all[e])
		default:
			all[e] = append(all[e], n.declared[name]...)
		}
	}
	return all
}

// named returns the same version of a schedule under another name.
func (s Schedule) named(name string) Schedule {
	if name != s.Name {
		s.Name, s.Formerly = name, ""
	}
	return s
}

// rename moves a schedule to the name that d has, with its progress, its pause
// and what Set or Remove did to it.
func (s *state) rename(e *entry, d declaration, now time.Time) error {
	before, from, to := maps.Clone(s.Entries), e.Schedule.Name, d.schedule.Name
	moved, schedule := *e, d.schedule
	held := len(e.Covers) > 0 || e.Removed != 0
	if held {
		schedule = e.Schedule.named(to)
		schedule.Formerly = d.schedule.Formerly
	}
	delete(s.Entries, from)
	s.Entries[to] = &moved
	if err := s.put(schedule, now); err != nil {
		s.Entries = before
		return err
	}
	moved.Removed, moved.Alias, moved.Legacy = e.Removed, from, ""
	if !held || e.Declared != "" {
		moved.Declared = d.digest
	}
	if e.Removed == 0 {
		s.report(millrace.Event{Kind: EventRenamed, Handler: to, Err: fmt.Errorf("it was %q", from)})
	}
	return nil
}
