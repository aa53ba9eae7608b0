package cron

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// A leader of the first release cannot read L, W, # or 0-7, and keeps only the
// fields of a schedule that it knows. So such a schedule is stored and sent with
// a substitute Spec that this leader can tick by, and with its own in Metadata.
// For L, W and #, the substitute names the date of the next tick.
const (
	metadataSpec  = "x-cron-spec"
	specSeparator = " for "
)

// portable returns s as every release can read it, for ticks later than after.
func (s Schedule) portable(table timetable, after time.Time) Schedule {
	c, ok := table.(calendar)
	if !ok {
		return s
	}
	words := strings.Fields(s.Spec)
	days := words[max(0, len(words)-3):]
	switch {
	case len(c.day.rules)+len(c.weekday.rules) > 0:
		next := c.next(after)
		days[0], days[1], days[2] = strconv.Itoa(next.Day()), strconv.Itoa(int(next.Month())), "*"
	case c.weekday.respell:
		var list []string
		for n := range sunday {
			if c.weekday.has(n) {
				list = append(list, strconv.Itoa(n))
			}
		}
		if days[2] = strings.Join(list, ","); c.weekday.star {
			days[2] = "*"
		}
	default:
		return s
	}
	p := s.clone()
	if p.Metadata == nil {
		p.Metadata = map[string]string{}
	}
	p.Spec = strings.Join(words, " ")
	p.Metadata[metadataSpec] = fmt.Sprint(p.Spec, specSeparator, s.Spec)
	return p
}

// portables is portable for schedules that are new from now.
func portables(schedules ...Schedule) (list []Schedule) {
	for _, s := range schedules {
		table, _ := parseSpec(s.Spec, s.Location) // without one, it stays as it is
		list = append(list, s.portable(table, time.Now()))
	}
	return list
}

// original undoes portable, unless someone has changed the substitute.
func (s Schedule) original() Schedule {
	note, ok := s.Metadata[metadataSpec]
	if !ok {
		return s
	}
	s = s.clone()
	if spec, ok := strings.CutPrefix(note, s.Spec+specSeparator); ok {
		s.Spec = spec
	}
	if delete(s.Metadata, metadataSpec); len(s.Metadata) == 0 {
		s.Metadata = nil
	}
	return s
}

// MarshalJSON stores the schedule in its portable form.
func (e *entry) MarshalJSON() ([]byte, error) {
	type plain entry
	stored := plain(*e)
	stored.Schedule = e.Schedule.portable(e.table, time.Unix(e.Cursor, 0))
	return json.Marshal(stored)
}

// load prepares an entry that was just decoded.
func (e *entry) load() {
	stored := e.Schedule
	e.Schedule = stored.original()
	if e.table, e.broken = e.Schedule.compile(); e.broken != nil {
		e.Schedule = stored // a host that can read it must find it unchanged
	}
	if e.Schedule.Spec != stored.Spec && e.Declared == stored.digest() {
		e.Declared = e.Schedule.digest() // the first release took it from a join
	}
	e.size, e.digest = len(encode(e.Schedule)), e.Schedule.digest()
}
