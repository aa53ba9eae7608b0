package cron

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"
)

const (
	// A standby has left when it has missed so many announcements, and has been
	// unheard for at least minTimeout.
	missedAnnouncements = 3
	minTimeout          = 2 * time.Second
	maxTimeout          = missedAnnouncements * maxInterval
)

// member is a replica, as the leader knows it.
type member struct {
	service     string
	retireAfter time.Duration
	schedules   []Schedule
	digests     []string // of each schedule
	config      string   // the digest of them all

	silent  bool          // of the first release, which joins and then announces nothing
	unknown bool          // it is in line, and has yet to send its schedules
	order   int           // 0 for the leader, and higher for each that it hears of
	expires time.Duration // by the roster's clock
}

// declaration is one member's version of a schedule.
type declaration struct {
	*member
	schedule Schedule
	digest   string
}

// roster is what the leader knows of the replicas in line.
type roster struct {
	self    *member
	selfID  string
	members map[string]*member // by the id of their announcements
	added   int

	// clock is the time for which this leader has been listening. It stands still
	// while the leader or the queue does, so that costs no standby its place.
	clock    time.Duration
	interval time.Duration // the most that one round adds to it
	ticked   time.Time
	opens    time.Duration // before it, a standby may be in line unheard of

	notBefore time.Time // until then, replicas may still be returning from a fault

	complete bool // members has every standby, and perhaps some that have just left
	changed  bool // since the leader last acted on it
}

func newRoster(self announcement) *roster {
	return &roster{self: newMember(self), selfID: self.ID, members: map[string]*member{}, interval: self.Interval}
}

func newMember(a announcement) *member {
	m := &member{service: a.Service, retireAfter: a.RetireAfter, schedules: a.Schedules, config: configDigest(a.Schedules)}
	for _, s := range a.Schedules {
		m.digests = append(m.digests, s.digest())
	}
	return m
}

// expect notes the standbys of a new leader, given the ids of the latest requests
// in order. The line is first come, first served, so each joined after it arrived.
func (r *roster) expect(requests []string) {
	arrived := slices.Index(requests, arrivalID(r.selfID))
	if arrived < 0 {
		r.opens = maxTimeout
	}
	for _, id := range requests[arrived+1:] {
		if op, _ := splitRequestID(id); op == opJoin {
			if replica := id[strings.LastIndex(id, "-")+1:]; r.members[replica] == nil {
				r.hear(request{Replica: &announcement{ID: replica, Brief: true}})
			}
		}
	}
}

// hear takes in a join or an announcement.
func (r *roster) hear(req request) {
	a := req.Replica
	if a == nil {
		m := newMember(announcement{Schedules: req.Schedules})
		m.silent = true
		r.add(m.config, m)
		return
	}
	if a.ID == r.selfID {
		return
	}
	if known := r.members[a.ID]; known == nil || known.unknown && !a.Brief {
		m := newMember(*a)
		m.unknown = a.Brief
		r.add(a.ID, m)
	}
	r.members[a.ID].expires = r.clock + max(minTimeout, missedAnnouncements*cmp.Or(a.Interval, maxInterval))
}

func (r *roster) add(id string, m *member) {
	r.added++
	m.order, r.members[id], r.changed = r.added, m, true
}

// advance drops the members that have left. silence says whether a replica of the
// first release may be in line.
func (r *roster) advance(now time.Time, silence bool) {
	if !r.ticked.IsZero() {
		r.clock += min(now.Sub(r.ticked), r.interval)
	}
	maps.DeleteFunc(r.members, func(_ string, m *member) bool {
		return m.silent && !silence || !m.silent && m.expires < r.clock
	})
	r.ticked, r.changed, r.complete = now, false, !silence && r.heardAll()
}

// heardAll reports whether every standby that announces itself is known.
func (r *roster) heardAll() bool {
	return r.clock >= r.opens && !r.ticked.Before(r.notBefore) && r.unknown() == 0
}

func (r *roster) unknown() (n int) {
	for _, m := range r.members {
		if m.unknown {
			n++
		}
	}
	return n
}

// alone reports whether the leader is known to be the only replica.
func (r *roster) alone() bool { return r.complete && len(r.members) == 0 }

// all returns the leader, and then the others from the latest heard of.
func (r *roster) all() []*member {
	others := slices.SortedFunc(maps.Values(r.members), func(a, b *member) int { return cmp.Compare(b.order, a.order) })
	return append([]*member{r.self}, others...)
}

// declarations returns who declares each name, in the order of all.
func (r *roster) declarations(withSilent bool) map[string][]declaration {
	declared := map[string][]declaration{}
	for _, m := range r.all() {
		if m.silent && !withSilent {
			continue
		}
		for i, s := range m.schedules {
			declared[s.Name] = append(declared[s.Name], declaration{m, s, m.digests[i]})
		}
	}
	return declared
}

// retireAfter returns the longest that any replica of these services would wait.
// It is 0 if one never retires, or if one of the services is not running.
func (r *roster) retireAfter(services []string) (wait time.Duration) {
	if len(services) == 0 {
		services = []string{""}
	}
	for _, service := range services {
		if !r.runs(service) {
			return 0
		}
	}
	for _, m := range r.all() {
		if slices.Contains(services, m.service) {
			if m.retireAfter <= 0 {
				return 0
			}
			wait = max(wait, m.retireAfter)
		}
	}
	return wait
}

func (r *roster) runs(service string) bool {
	return slices.ContainsFunc(r.all(), func(m *member) bool { return m.service == service })
}
