package machine

import (
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router/internal/rate"
)

// limiter joins a machine's throttle and its supply to the sources.
type limiter struct {
	throttle
	sources []rated

	local  *localSupply // one of these two is nil
	shared *sharedSupply
}

func newLimiter(r *runner) *limiter {
	l := &limiter{}
	l.throttle = throttle{base: r.base, runner: r, wake: l.wakeSources, reserved: keyCounts{}, waiting: keyCounts{}}
	if !r.Rate.Shared {
		l.local = &localSupply{base: r.base, wake: l.wakeSources}
		l.supply = l.local
		return l
	}
	l.shared = &sharedSupply{
		base: r.base, wake: l.wakeSources, denied: l.denied,
		accounts: map[rate.Key]*account{}, queues: make([]asks, len(r.scheduler.levels)+1),
	}
	l.supply = l.shared
	return l
}

func (l *limiter) add(s rated) {
	l.sources, s.queued().throttle = append(l.sources, s), &l.throttle
}

func (l *limiter) wakeSources(key rate.Key) {
	for _, s := range l.sources {
		s.queued().wake(key)
	}
}

func (l *limiter) denied(key rate.Key) {
	for _, s := range l.sources {
		s.denied(key)
	}
}

// conclude ends a step.
func (l *limiter) conclude() {
	if l.shared != nil {
		l.shared.ask(len(l.runner.scheduler.idle)+len(l.runs)+len(l.reservations), l.wanted)
	}
	l.throttle.conclude()
}

// wanted counts those that could use a shared permit of key before it lapses.
func (l *limiter) wanted(key rate.Key) int {
	if outlasts(l.lead.usual) {
		if l.has(key) { // it was awaited before the store became slow
			l.reached(l.after(minLead))
		}
		return l.waiting[key]
	}
	n := 0
	if l.runner.mayStart() {
		for _, s := range l.sources {
			n += s.wantsPermits(key)
		}
	}
	if n > 0 && !l.process.gate.isOpen() {
		l.process.gate.press(l.now) // or a suspect's turn would not end for them
		n = 0
	}
	return n + l.claims(key)
}

// next is the soonest that key can have a permit, as far as is known.
func (l *limiter) next(key rate.Key) time.Time {
	if l.local == nil {
		return l.now
	}
	return l.local.next(key)
}

// holdsUp reports whether a worker has nothing to do but for the limit.
func (l *limiter) holdsUp() bool {
	if len(l.runs) > 0 {
		return true
	}
	for _, s := range l.sources {
		if len(l.runner.scheduler.idle) > 0 && s.waitsForPermit() {
			return true
		}
	}
	return false
}

func (l *limiter) status() *millrace.RateStatus {
	status := &millrace.RateStatus{Crowded: l.local != nil && l.local.started().Crowded()}
	byName := map[string]int{}
	note := func(line []*Delivery) {
		name, waiting := line[0].rateName, 0
		for _, d := range line {
			if waiting++; d.Place != nil { // those behind it in its order wait for it
				waiting += max(d.Place.line.length-1, 0)
			}
		}
		byName[name], status.Waiting = byName[name]+waiting, status.Waiting+waiting
		if n := byName[name]; name != "" && (n > status.LargestMessages || n == status.LargestMessages && name < status.LargestKey) {
			status.LargestKey, status.LargestMessages = name, n
		}
		if status.OldestSince.IsZero() || line[0].arrived.Before(status.OldestSince) {
			status.OldestSince = line[0].arrived
		}
	}
	for i := range l.runs {
		note(l.runs[i : i+1])
	}
	for _, s := range l.sources {
		for line := range s.waitingLines() {
			note(line)
		}
	}
	status.WaitingKeys = len(byName)
	return status
}

// Attempting reports that the run of d has come to the start of an attempt, under a [Rate].
// A [Permit] or a [Recall] answers it.
func (m *Machine) Attempting(d *Delivery) { m.limiter.request(d) }

// Granted reports the answer to an [Ask].
func (m *Machine) Granted(key rate.Key, grant rate.Grant) { m.limiter.shared.granted(key, grant) }
