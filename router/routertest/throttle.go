package routertest

import (
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/router/internal/consume"
	"github.com/millrace-go/millrace/router/internal/rate"
)

// throttle keeps a feed to its Rate. A message that has no permit stays in the queue, where
// another router may take it. It is screened first: it runs as far as the permit, in case it is
// a duplicate or poison. Nothing is reserved, since only one message runs at a time.
type throttle struct {
	feed     *feed
	settings *consume.Rate
	limit    *limit
	waiters  map[*queue]*waiters // empty unless messages may pass each other freely
}

// rating is what one throttle knows of an item.
type rating struct {
	throttle *throttle
	name     string
	key      rate.Key
	screened bool
}

func newThrottle(f *feed) *throttle {
	t := &throttle{feed: f, settings: f.config.Rate, limit: f.group.limitNamed(f.config.Rate.Shared), waiters: map[*queue]*waiters{}}
	if f.config.Order == nil && f.config.Workers > 1 {
		for _, q := range f.levels {
			t.waiters[q] = newWaiters(t, q)
		}
	}
	return t
}

func (t *throttle) stop() {
	for q, w := range t.waiters {
		delete(q.waiters, w)
	}
	t.limit.leave(t)
}

// rating calls Rate.Key once for each item.
func (t *throttle) rating(it *item) *rating {
	for _, r := range it.ratings {
		if r.throttle == t {
			return r
		}
	}
	r := &rating{throttle: t, screened: t.feed.config.AtMostOnce} // a broker would not have that one back
	if t.settings.Key != nil {
		r.name = t.settings.KeyOf(read(it.raw), report.Reporter{Logger: t.feed.config.Stack.Logger})
		r.key = rate.KeyOf(r.name)
	}
	it.ratings = append(it.ratings, r)
	return r
}

// admits reports whether it may have a worker: with a permit, or to be screened.
func (t *throttle) admits(it *item) bool {
	if t == nil {
		return true
	}
	r := t.rating(it)
	return !r.screened || t.limit.has(r.key)
}

// screens is for an item that it admits and that gets a worker. It reports whether that is without a permit.
func (t *throttle) screens(it *item) bool {
	if t == nil || t.limit.has(t.rating(it).key) {
		return false
	}
	t.rating(it).screened = true
	return true
}

// spend takes a permit for it, if there is one.
func (t *throttle) spend(it *item) bool {
	key := t.rating(it).key
	if !t.limit.has(key) {
		return false
	}
	t.limit.take(t, key)
	return true
}

// request is for a run that could spend none.
func (t *throttle) request(it *item, answer func(granted bool)) {
	key := t.rating(it).key
	t.limit.runs[key] = append(t.limit.runs[key], &request{t, it, answer})
}

func (t *throttle) wake(key rate.Key) {
	for _, w := range t.waiters {
		w.promote(key)
	}
}

func (t *throttle) lastTurn() int { return t.limit.turns[t.feed.config.Source()] }

func (t *throttle) status() *millrace.RateStatus {
	if t == nil {
		return nil
	}
	s := &millrace.RateStatus{PerSecond: t.settings.PerSecond, Shared: t.settings.Shared, Crowded: t.limit.buckets.Crowded()}
	now, byName := t.feed.group.now, map[string]int{}
	oldest := now
	for _, it := range t.waiting() {
		name := t.rating(it).name
		byName[name]++
		if n := byName[name]; name != "" && (n > s.LargestMessages || n == s.LargestMessages && name < s.LargestKey) {
			s.LargestKey, s.LargestMessages = name, n
		}
		if s.Waiting++; it.received > 0 && it.receivedAt.Before(oldest) {
			oldest = it.receivedAt
		}
	}
	if s.WaitingKeys = len(byName); s.Waiting > 0 {
		s.OldestSince = time.Now().Add(oldest.Sub(now)) // by the real clock, as a monitor reads that
	}
	return s
}

// waiting returns the items that lack nothing but a permit, in no order.
func (t *throttle) waiting() (items []*item) {
	f := t.feed
	for _, runs := range t.limit.runs {
		for _, r := range runs {
			if r.throttle == t {
				items = append(items, r.item)
			}
		}
	}
	for _, q := range f.levels {
		if !q.serves(f) {
			continue
		}
		candidates := q.all()
		if f.config.Order != nil {
			candidates = f.keys.heads(f, q)
		}
		for it := range candidates {
			if t.limit.buckets.Available(t.rating(it).key, f.group.now) == 0 {
				items = append(items, it)
			} else if f.config.Order == nil && f.config.Workers == 1 {
				break
			}
		}
	}
	return items
}
