package routertest

import (
	"maps"
	"slices"

	"github.com/millrace-go/millrace/router/internal/rate"
)

// limit has the permits of one consumer, or of all that give the same Rate.Shared. It goes
// by the clock's own time and not by what the middlewares see, so a failure earns no permit.
type limit struct {
	clock     *clock
	settings  rate.Limit
	buckets   *rate.Buckets
	throttles []*throttle

	alarms map[rate.Key]*timer     // of the keys that have been found without a permit
	runs   map[rate.Key][]*request // the oldest first
	taken  int
	turns  map[string]int // for each work queue, the number of the last permit that it took
}

// request is that of a run which waits with its worker. It goes before all messages in queues.
type request struct {
	throttle *throttle
	item     *item
	answer   func(granted bool)
}

// limitNamed returns a new limit for the empty name.
func (b *broker) limitNamed(shared string) *limit {
	l := b.limits[shared]
	if l == nil {
		l = &limit{clock: &b.clock, alarms: map[rate.Key]*timer{}, runs: map[rate.Key][]*request{}, turns: map[string]int{}}
	}
	if shared != "" {
		b.limits[shared] = l
	}
	return l
}

func (l *limit) join(t *throttle) {
	l.throttles = append(l.throttles, t)
	l.adjust()
}

func (l *limit) leave(t *throttle) {
	l.throttles = slices.DeleteFunc(l.throttles, func(other *throttle) bool { return other == t })
	l.refuse(t)
	l.adjust()
}

// adjust takes the lowest rate and burst of the consumers. A change gives back no permit that was used.
func (l *limit) adjust() {
	if len(l.throttles) == 0 {
		return
	}
	lowest := l.throttles[0].settings.Limit()
	for _, t := range l.throttles {
		own := t.settings.Limit()
		lowest = rate.Limit{PerSecond: min(lowest.PerSecond, own.PerSecond), Burst: min(lowest.Burst, own.Burst)}
	}
	if lowest == l.settings {
		return
	}
	old, now := l.buckets, l.clock.now
	l.settings, l.buckets = lowest, rate.NewBuckets(lowest, 0, now) // the kit's timers are never late
	if old != nil && old.AllFull().After(now) {
		l.buckets.EmptyAt(now)
	}
	for _, key := range slices.Sorted(maps.Keys(l.alarms)) {
		l.ring(key)
	}
}

// has reports whether key has a permit. If not, the throttles are woken when it may have one.
func (l *limit) has(key rate.Key) bool {
	if l.alarms[key] != nil {
		return false
	}
	now := l.clock.now
	if l.buckets.Sweep(now); l.buckets.Available(key, now) > 0 {
		return true
	}
	var alarm *timer
	alarm = l.clock.after(l.buckets.Next(key, 1, now).Sub(now), func() {
		if l.alarms[key] == alarm {
			l.ring(key)
		}
	})
	l.alarms[key] = alarm
	return false
}

func (l *limit) take(t *throttle, key rate.Key) {
	l.buckets.Take(key, 1, l.clock.now)
	l.taken++
	l.turns[t.feed.config.Source()] = l.taken
}

func (l *limit) ring(key rate.Key) {
	delete(l.alarms, key)
	runs := l.runs[key]
	for ; len(runs) > 0 && l.has(key); runs = runs[1:] {
		l.take(runs[0].throttle, key)
		runs[0].answer(true)
	}
	l.setRuns(key, runs)
	for _, t := range l.throttles {
		t.wake(key)
	}
}

// refuse ends the waits of t's runs.
func (l *limit) refuse(t *throttle) {
	for _, key := range slices.Sorted(maps.Keys(l.runs)) {
		l.setRuns(key, slices.DeleteFunc(l.runs[key], func(r *request) bool {
			if r.throttle == t {
				r.answer(false)
			}
			return r.throttle == t
		}))
	}
}

func (l *limit) setRuns(key rate.Key, runs []*request) {
	if l.runs[key] = runs; len(runs) == 0 {
		delete(l.runs, key)
	}
}
