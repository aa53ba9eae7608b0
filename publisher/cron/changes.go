package cron

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// unknownRequest begins the answer, in every release, to an op of a later one.
const unknownRequest = "the leader does not know the request"

// What a request asks for.
const (
	opJoin     = "join"     // a replica arrives; in an empty queue this is what wakes the leader
	opAnnounce = "announce" // it is still in line
	opSet      = "set"
	opPause    = "pause"
	opResume   = "resume"
	opRemove   = "remove"
	opRetire   = "retire"
	opList     = "list"
)

const (
	// maxBatch requests are applied in one write. A crash can return them all, so
	// the state remembers more than that.
	maxBatch   = 32
	maxApplied = 4 * maxBatch
)

// request is a message to the leader.
type request struct {
	Version   int        `json:"version"`
	ID        string     `json:"id"`
	Op        string     `json:"op"`
	Name      string     `json:"name,omitempty"`
	Schedules []Schedule `json:"schedules,omitempty"`
	State     []byte     `json:"state,omitempty"` // the last that a joining replica stored as leader

	Replica *announcement `json:"replica,omitempty"`
}

func (r request) message() amqp.Publishing {
	return amqp.Publishing{Type: typeRequest, Body: encode(r)}
}

// answer is the leader's reply.
type answer struct {
	Error     string   `json:"error,omitempty"`
	NotFound  bool     `json:"not_found,omitempty"`
	Name      string   `json:"name,omitempty"` // under which the schedule of a list request is stored
	Schedules []Status `json:"schedules,omitempty"`
}

// apply carries out a request, unless it already has. It returns the name under
// which the request's schedule is stored.
func (s *state) apply(r request, replicas *roster, now time.Time) (name string, err error) {
	switch {
	case r.Op == opList && r.Name == "" || slices.Contains(s.Applied, r.ID):
		return "", nil
	case r.Op == opJoin:
		s.restore(r.State, now)
		s.noteJoin(r)
	default:
		n := newNames(s, replicas)
		name = n.stored(r.Name)
		if err := s.applyTo(name, r, n, now); err != nil || r.Op == opList {
			return name, err
		}
		if name != r.Name {
			s.remember(requestID(r.Op, digestOf(name), "alias")) // for lastOverride
		}
	}
	s.remember(r.ID)
	return name, nil
}

func (s *state) remember(id string) {
	s.Applied = append(s.Applied[max(0, len(s.Applied)+1-maxApplied):], id)
}

// applyTo carries out a request about the schedule that is stored as name.
func (s *state) applyTo(name string, r request, n names, now time.Time) error {
	e := unretired(s.Entries[name])
	declarations := n.byEntry()[e]
	switch {
	case r.Op == opSet:
		if len(r.Schedules) != 1 || r.Schedules[0].Name != r.Name {
			return errors.New("the request does not hold its schedule")
		}
		return s.set(r.Schedules[0].original().named(name), declarations, now)
	case !slices.Contains([]string{opPause, opResume, opRemove, opRetire, opList}, r.Op):
		return fmt.Errorf("%s %.40q", unknownRequest, r.Op)
	case r.Op == opRetire && e != nil:
		return s.retireNow(e, declarations, n.complete, now)
	case r.Op == opResume && declarations != nil && e.Removed != 0:
		return s.declare(declarations[0].schedule.named(name), now)
	case ticking(e) == nil:
		return notFound(e, declarations)
	case r.Op != opList:
		s.edit(r.Op, e, declarations == nil && (n.complete || e.Undeclared != 0), now)
	}
	return nil
}

func (s *state) set(schedule Schedule, declarations []declaration, now time.Time) error {
	name, digest := schedule.Name, schedule.digest()
	if e := s.Entries[name]; e != nil {
		schedule.Formerly = e.Schedule.Formerly
		differs := func(d declaration) bool { return d.schedule.named(name).digest() != digest }
		// What every replica declares overrides nothing, unless it is to outlast the rollback of a recent edit.
		if declarations != nil && !slices.ContainsFunc(declarations, differs) && (e.overridden() || len(e.Seen) <= 1) {
			e.Edited = true
			return s.declare(schedule, now)
		}
	}
	if err := s.put(schedule, now); err != nil {
		return err
	}
	e := s.Entries[name]
	if e.override(); e.Undeclared != 0 {
		e.Declared, e.Legacy, e.Undeclared = "", "", 0 // it is wanted, and no Config's any more
	}
	return nil
}

func (s *state) edit(op string, e *entry, undeclared bool, now time.Time) {
	e.Edited = true
	switch {
	case op == opRemove:
		s.end(e, now, "removed")
		e.Paused, e.Lapsed, e.Redeclared = false, undeclared, 0
		if e.override(); len(e.Covers) == 0 {
			delete(s.Entries, e.Schedule.Name)
		} else if e.Declared == "" {
			e.Declared = e.Covers[0] // or it would pass for retired
		}
	case e.Paused != (op == opPause):
		s.forward(e, now, "waiting when the schedule was paused")
		e.Paused = !e.Paused
	}
}

// put adds or replaces a schedule. A pause stays, and so do owed ticks, which go
// to the new destination.
func (s *state) put(schedule Schedule, now time.Time) error {
	table, err := schedule.compile()
	if err != nil {
		return err
	}
	size := len(encode(schedule))
	count, total := 1, size
	for name, other := range s.Entries {
		if name != schedule.Name {
			count, total = count+1, total+other.size
		}
	}
	if count > maxSchedules || total > maxBytes {
		return fmt.Errorf("schedule %q: one queue holds %d schedules and %d bytes, and this makes %d and %d: "+
			"use smaller bodies, or another Config.Queue", schedule.Name, maxSchedules, maxBytes, count, total)
	}
	e := s.Entries[schedule.Name]
	switch {
	case e == nil:
		e = &entry{Cursor: now.Unix()}
		s.Entries[schedule.Name] = e
	case e.Removed != 0 || e.Schedule.Spec != schedule.Spec || e.Schedule.Location != schedule.Location:
		s.forward(e, now, "waiting when the schedule's times were changed")
	}
	e.Schedule, e.digest, e.table, e.broken, e.size, e.Removed = schedule, schedule.digest(), table, nil, size, 0
	return nil
}

// restore takes back what a former leader remembers, if the queue has lost it.
// A schedule that was edited since the loss stays as it is.
func (s *state) restore(remembered []byte, now time.Time) {
	old, err := decodeState(remembered)
	if err != nil || old.Lineage == s.Lineage {
		return
	}
	old.upgrade(now)
	for name, e := range old.Entries {
		if present := s.Entries[name]; present == nil || !present.Edited {
			s.Entries[name] = e
		}
	}
}

func (s *state) list() []Status {
	var list []Status
	for _, e := range s.present() {
		status := Status{Schedule: e.Schedule, Paused: e.Paused, Last: unix(e.Last), Owed: len(e.Owed)}
		status.UndeclaredSince, status.Overridden = unix(e.Undeclared), e.Declared != "" && e.overridden()
		if err := specWarning(e.table); err != nil {
			status.Warning = err.Error()
		}
		if e.active() && e.broken == nil {
			status.Next = e.next().UTC()
		}
		list = append(list, status)
	}
	return list
}

// present returns the entries that are not removed, by name.
func (s *state) present() (entries []*entry) {
	for _, name := range slices.Sorted(maps.Keys(s.Entries)) {
		if e := s.Entries[name]; e.Removed == 0 {
			entries = append(entries, e)
		}
	}
	return entries
}
