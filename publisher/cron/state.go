package cron

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/millrace-go/millrace"
)

// version is the format of states and requests. A reader ignores fields that it
// does not know and does not write them back, so adding one that must survive
// raises the version. Later releases must read every earlier version.
const version = 1

// edition marks a state whose writer kept the fields that came after the first
// release. Each of those can be lost without harm, or rebuilt.
const edition = 2

// The whole state is one message, which these keep under the broker's 16 MiB.
const (
	maxSchedules = 1000
	maxBytes     = 1 << 20 // of all the schedules, encoded
	maxOnTime    = 100     // ticks owed at once, besides missed ones
)

// maxAhead is how far a cursor may be ahead of the clock and be waited for.
const maxAhead = time.Hour

// lastSecond is the end of the year 9999.
const lastSecond = 253402300799

var errNewer = errors.New("it was written by a later release of Millrace: upgrade this replica")

// state is all that outlives a leader. Times in it are Unix seconds.
type state struct {
	Version int `json:"version"`
	Edition int `json:"edition,omitempty"`

	// Lineage changes only when a leader finds no state at all.
	Lineage string `json:"lineage"`

	// Revision grows with each write. Of several states, the highest counts.
	Revision int64 `json:"revision"`

	Entries map[string]*entry `json:"schedules"`

	// Applied lists the latest changes by id, so that a repeat does nothing.
	Applied []string `json:"applied,omitempty"`

	Silence *silence `json:"silence,omitempty"`

	events []notice
}

// entry is a schedule and its progress.
type entry struct {
	Schedule Schedule `json:"schedule"`

	// Each tick up to Cursor was published, was given up or is in Owed.
	Cursor int64   `json:"cursor"`
	Owed   []int64 `json:"owed,omitempty"`
	Last   int64   `json:"last,omitempty"` // the latest tick published

	Paused   bool   `json:"paused,omitempty"`
	Declared string `json:"declared,omitempty"` // digest of the version last taken from a Config
	Edited   bool   `json:"edited,omitempty"`   // a request changed it
	Removed  int64  `json:"removed,omitempty"`  // when; it is kept so that a Config does not add it again

	// The first release drops these.
	Seen       map[string]int64 `json:"seen,omitempty"`       // when a replica last had each digest
	Covers     []string         `json:"covers,omitempty"`     // the digests that a Set or Remove outranks
	Legacy     string           `json:"legacy,omitempty"`     // the digest that a replica of the first release has
	Services   []string         `json:"services,omitempty"`   // that declare it
	Undeclared int64            `json:"undeclared,omitempty"` // since when no replica does
	Absent     time.Duration    `json:"absent_ns,omitempty"`  // how much of that counts towards retiring it
	Missing    time.Duration    `json:"missing_ns,omitempty"` // and how much towards reporting it
	Alias      string           `json:"alias,omitempty"`      // its other name, in the latest rename
	Lapsed     bool             `json:"lapsed,omitempty"`     // it has been both removed and undeclared
	Redeclared int64            `json:"redeclared,omitempty"` // since when a replica declares it after that

	digest string // of Schedule
	table  timetable
	broken error // why there is no table, such as a zone that this host lacks
	size   int
}

func newState() *state {
	return &state{Version: version, Edition: edition, Lineage: rand.Text(), Entries: map[string]*entry{}}
}

// decodeVersioned reads the version first, as nothing else need keep its shape.
func decodeVersioned(body []byte, into any) error {
	var head struct {
		Version int `json:"version"`
	}
	switch err := json.Unmarshal(body, &head); {
	case err != nil:
		return err
	case head.Version > version:
		return fmt.Errorf("its format is version %d: %w", head.Version, errNewer)
	case head.Version < 1:
		return errors.New("it has no version")
	}
	return json.Unmarshal(body, into)
}

func decodeState(body []byte) (*state, error) {
	s := &state{}
	if err := decodeVersioned(body, s); err != nil {
		return nil, err
	}
	if s.Entries == nil || s.Revision < 0 || s.Revision > 1<<62 {
		return nil, errors.New("it lacks its schedules or its revision")
	}
	for name, e := range s.Entries {
		if e == nil || e.Schedule.Name != name || e.Cursor < 0 || e.Cursor > lastSecond {
			return nil, fmt.Errorf("its schedule %.200q is damaged", name)
		}
		e.load()
	}
	return s, nil
}

func (e *entry) active() bool { return !e.Paused && e.Removed == 0 }

// next is the first tick beyond the cursor. The entry must not be broken.
func (e *entry) next() time.Time { return e.table.next(time.Unix(e.Cursor, 0)) }

// collect turns the ticks that are due into owed ones. A schedule that still
// owes some waits, which bounds what a dead destination can pile up.
func (s *state) collect(now time.Time, grace time.Duration) {
	for name, e := range s.Entries {
		if ahead := time.Unix(e.Cursor, 0).Sub(now); ahead > maxAhead {
			// One of two clocks is wrong. Waiting could take years, and a repeat is the lesser harm.
			e.Cursor = now.Unix()
			s.report(millrace.Event{Kind: EventClockSkew, Handler: name, Duration: ahead})
		}
		if !e.active() || e.broken != nil || len(e.Owed) > 0 {
			continue
		}
		if cutoff := now.Add(-grace); !e.next().After(cutoff) {
			s.collectMissed(e, cutoff)
		}
		for range maxOnTime {
			tick := e.next()
			if tick.After(now) {
				break
			}
			e.Owed, e.Cursor = append(e.Owed, tick.Unix()), tick.Unix()
		}
	}
}

func (s *state) collectMissed(e *entry, cutoff time.Time) {
	limit := e.Schedule.missedLimit()
	ticks := lastTicks(e.table, time.Unix(e.Cursor, 0), cutoff, limit+1)
	if len(ticks) > limit {
		s.skipUntil(e, ticks[0], "missed")
		ticks = ticks[1:]
	}
	for _, tick := range ticks {
		e.Owed = append(e.Owed, tick.Unix())
	}
	e.Cursor = cutoff.Unix()
}

// forward moves the cursor to now, and gives up the ticks on the way: those that
// wait behind owed ones.
func (s *state) forward(e *entry, now time.Time, why string) {
	if e.active() && e.broken == nil {
		if ticks := lastTicks(e.table, time.Unix(e.Cursor, 0), now, 1); len(ticks) > 0 {
			s.skipUntil(e, ticks[0], why)
		}
	}
	e.Cursor = max(e.Cursor, now.Unix())
}

// end stops a schedule, and gives up the ticks that it has not published.
func (s *state) end(e *entry, now time.Time, how string) {
	if n := len(e.Owed); n > 0 {
		s.skipped(e, time.Unix(e.Owed[0], 0), time.Unix(e.Owed[n-1], 0), int64(n), "owed when the schedule was "+how)
	}
	s.forward(e, now, "waiting when the schedule was "+how)
	e.Removed, e.Owed, e.Undeclared, e.Absent, e.Missing = now.Unix(), nil, 0, 0, 0
}

// skipUntil reports the ticks from the cursor to last.
func (s *state) skipUntil(e *entry, last time.Time, why string) {
	s.skipped(e, e.next(), last, countTicks(e.table, e.next(), last), why)
}

func (s *state) skipped(e *entry, first, last time.Time, ticks int64, why string) {
	s.events = append(s.events, notice{skipped: ticks, Event: millrace.Event{
		Kind: EventSkipped, Handler: e.Schedule.Name, MessageID: e.Schedule.tickID(first),
		Err: fmt.Errorf("the ticks from %s to %s were %s", stamp(first), stamp(last), why),
	}})
}

func (s *state) report(e millrace.Event) { s.events = append(s.events, notice{Event: e}) }

// unix reads a time of the state, in which 0 means none.
func unix(second int64) time.Time {
	if second == 0 {
		return time.Time{}
	}
	return time.Unix(second, 0).UTC()
}
