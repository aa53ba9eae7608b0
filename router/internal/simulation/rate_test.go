package simulation

import (
	"time"

	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/router/internal/rate"
)

// meter has the starts under one limit: a process's, or all replicas' if it is shared.
type meter struct {
	byKey     map[string]*starts
	disturbed time.Duration // when a granter or a reply was last lost or slow
}

// starts is those of one key.
type starts struct {
	last   time.Duration
	excess float64 // over PerSecond × T, in the worst window that ends with the last
}

func (f *feed) meter() *meter {
	if f.workload.Rate.Shared {
		return &f.workload.limit.meter
	}
	return &f.own
}

// keyOf is what package consume tells the machine about a message.
func (w *world) keyOf(id string) machine.Key {
	j := w.jobs[id]
	return machine.Key{Name: j.key, RateName: j.tenant, Rate: rate.KeyOf(j.tenant)}
}

// permitted checks the limit in every window that ends now.
func (f *feed) permitted(r *run) {
	l, m, j, margin := f.workload.Rate, f.meter(), r.job, machine.LocalSlack
	if l.Shared {
		margin = rate.Margin
	}
	if m.byKey == nil {
		m.byKey = map[string]*starts{}
	}
	s := m.byKey[j.tenant]
	if s == nil {
		s = &starts{}
		m.byKey[j.tenant] = s
	}
	s.excess, s.last = max(s.excess-l.PerSecond*(f.elapsed-s.last).Seconds(), 0)+1, f.elapsed
	f.must(s.excess <= float64(l.Burst)+l.PerSecond*margin.Seconds()+1e-3, "rate", "%s is %.2f above the rate", j.id, s.excess)
	f.must(!r.delivery.Screening, "rate", "%s has a permit while it is screened", j.id)
	f.permits++
	f.seen.permits++
}

// hasPermit reports whether the limit has surely had a permit for j for some time.
func (f *feed) hasPermit(j *job) bool {
	l := f.workload.Rate
	if l == nil {
		return true
	}
	m := f.meter()
	since := m.disturbed
	if s := m.byKey[j.tenant]; s != nil {
		since = max(since, s.last)
	}
	return f.elapsed-since > l.Interval()+time.Second && (!l.Shared || !f.workload.limit.queue.frozen && f.workload.limit.ghosts == 0)
}

// passesHotKeys reports whether the feed is to reach any message that has a permit.
func (w *workload) passesHotKeys() bool {
	return w.Rate == nil || !w.Rate.Keyed || !w.Serial && !w.SingleActive && (!w.Foreign || !w.Counted)
}

// checkPace is for the end of a history in which the limit was all that held messages up.
func (w *world) checkPace(load *workload) {
	if load.uses == 0 || w.broken != nil {
		return
	}
	byKey, most, last := map[string]int{}, 0, time.Duration(0)
	for _, j := range load.jobs {
		if !j.duplicate {
			byKey[j.tenant] += j.attempts
			most, last = max(most, byKey[j.tenant]), max(last, j.calledAt)
		}
	}
	if len(load.Sources) > 1 && len(byKey) == 1 && w.replicas == 1 {
		w.checkPriority(load)
	}
	needs := time.Duration(most) * load.Rate.Interval()
	w.must(last <= time.Duration(float64(needs)/load.uses)+3*time.Second, "allowance", "%d attempts took %v, and the limit allows them in %v", most, last, needs)
}

// checkPriority is for two levels with a backlog each. The permits are to go to the higher one first.
func (w *world) checkPriority(load *workload) {
	var high time.Duration
	for _, j := range load.jobs {
		if j.level == 0 {
			high = max(high, j.calledAt)
		}
	}
	passed := 0
	for _, j := range load.jobs {
		if j.level > 0 && j.calledAt < high {
			passed++
		}
	}
	w.must(passed <= load.Rate.Burst+len(load.jobs)/10, "priority", "%d of the lower level have gone first", passed)
}
