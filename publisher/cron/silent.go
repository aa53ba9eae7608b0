package cron

import (
	"errors"
	"slices"
	"time"
)

// maxBehind bounds silence.Behind.
const maxBehind = 1000

var errSteppedDown = errors.New("it goes to the back of the line, to learn whether a replica of an earlier release is still in it")

// silence records that a replica of the first release may be in line. Such a
// replica says nothing after its join, and the broker's count of a quorum queue's
// consumers leaves out those that wait. But the line is first come, first served:
// once a replica that arrived later leads, the silent one has gone.
//
// So if anything waits on the answer, leaders step down in turn. That ends when the
// silent replica leads, or when one that was behind it does.
type silence struct {
	Behind  []string `json:"behind,omitempty"` // the replicas that have arrived since
	Probing bool     `json:"probing,omitempty"`
}

// noteJoin keeps the record of silence up to date.
func (s *state) noteJoin(r request) {
	switch op, _ := splitRequestID(r.ID); {
	case r.Replica == nil:
		s.Silence = &silence{}
	case s.Silence != nil && op == idArrive:
		behind := s.Silence.Behind
		s.Silence.Behind = append(behind[max(0, len(behind)+1-maxBehind):], r.Replica.ID)
	}
}

// endSilence reports whether the replica with this id ends it, by leading.
func (s *state) endSilence(leader string) bool {
	if s.Silence == nil || !slices.Contains(s.Silence.Behind, leader) {
		return false
	}
	s.Silence = nil
	return true
}

// probe decides when a leader steps down.
type probe struct {
	after        time.Duration // how long a change waits first
	waitingSince time.Time
}

func (p *probe) due(s *state, r *roster, now time.Time) bool {
	switch {
	case s.Silence != nil && s.Silence.Probing:
		return r.clock >= r.interval
	case s.Silence == nil || !r.heardAll() || !s.differsFrom(r.declarations(false)):
		p.waitingSince = time.Time{}
	case p.waitingSince.IsZero():
		p.waitingSince = now
	case now.Sub(p.waitingSince) >= p.after:
		s.Silence.Probing = true
		return true
	}
	return false
}

// differsFrom reports whether anything would change if these were all the declarations.
func (s *state) differsFrom(declared map[string][]declaration) bool {
	for name, e := range s.Entries {
		switch declarations := declared[name]; {
		case declarations == nil:
			if e.Removed == 0 && e.Declared != "" {
				return true
			}
		case e.outdated(declarations):
			return true
		}
	}
	for name, declarations := range declared {
		if unretired(s.Entries[name]) == nil && unretired(s.Entries[formerName(declarations)]) != nil {
			return true
		}
	}
	return false
}
