package simulation

import (
	"math"
	"strconv"
	"time"

	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/router/internal/rate"
)

// handlerTimeout is the default one.
const handlerTimeout = 30 * time.Second

// limitTo gives the workload a rate, and the prefetch that package consume then sets. It comes after batchBy.
func (w *workload) limitTo(r machine.Rate) {
	r.Screen = w.store > 0 && !w.AtMostOnce
	w.Rate, w.WidePrefetch = &r, 0
	if r.Keyed && !w.Serial || w.SingleActive || w.Order != nil {
		return
	}
	longest := handlerTimeout
	for _, j := range w.jobs {
		longest = max(longest, j.takes)
	}
	if w.Batch != nil {
		longest += w.Batch.Wait
	}
	running := min(float64(w.Workers), r.PerSecond*longest.Seconds())
	w.Prefetch = int(min(float64(w.Prefetch), math.Floor(float64(r.Burst)+running+2*r.PerSecond)))
	if w.Serial {
		w.Prefetch = int(min(float64(w.Prefetch), max(r.PerSecond*w.ConsumerTimeout.Seconds()/4, 1)))
	}
}

func limit(perSecond float64, burst int) rate.Limit {
	return rate.Limit{PerSecond: perSecond, Burst: burst}
}

// amongTenants gives each job one of so many keys of the rate.
func (w *workload) amongTenants(d dice, tenants int) {
	for _, j := range w.jobs {
		j.tenant = "tenant" + strconv.Itoa(d.IntN(tenants))
	}
}

// anyRate puts any limit on a workload that has its jobs.
func (w *workload) anyRate(d dice) {
	r := machine.Rate{Limit: limit(pick(d, 500, 20, 1, 0.1), pick(d, 1, 1, 5, 100)), Keyed: d.oneIn(2), Shared: d.oneIn(3)}
	switch {
	case r.Shared: // every wait costs requests
		r.PerSecond = max(r.PerSecond, pick(d, 1, 1, 0.1))
	case d.oneIn(4):
		r.PerSecond = pick(d, 1.0/60, 1.0/60, 1.0/60, 1.0/1200)
	}
	if !w.AtMostOnce && d.oneIn(2) {
		w.store = pick(d, time.Millisecond, 30*time.Millisecond, time.Second)
		for range d.IntN(10) {
			w.one(job{at: pick(d, w.jobs...).at, duplicate: true})
		}
	}
	for range d.IntN(2) * d.IntN(6) {
		if j, n := pick(d, w.jobs...), 1+d.IntN(3); j.takes <= handlerTimeout {
			j.stumbles = n
		}
	}
	if r.Keyed {
		w.amongTenants(d, pick(d, 1, 3, 30))
	}
	w.limitTo(r)
}

// withRatesAndBatches gives the first workload one or both, and the others now and then.
func withRatesAndBatches(d dice) scenario {
	s := pick(d, ordinary, ordinary, ordinaryKeys)(d)
	s.lossy = d.oneIn(2)
	for i, w := range s.workloads {
		for _, j := range w.jobs { // other stories have those of an hour
			j.takes = min(j.takes, 8*time.Minute)
		}
		if i > 0 && d.oneIn(2) {
			continue
		}
		if w.Order == nil && d.oneIn(6) {
			w.Foreign = true
		}
		if !w.AtMostOnce && d.oneIn(2) {
			w.anyBatches(d)
		}
		if w.Batch == nil || d.oneIn(2) {
			w.anyRate(d)
		}
	}
	return s
}

// backlogUnderARate has quick handlers and no fault, so the limit alone sets the pace.
func backlogUnderARate(d dice) scenario {
	r := machine.Rate{Limit: limit(pick(d, 200, 50, 5, 0.5), pick(d, 1, 1, 10)), Keyed: d.oneIn(2), Shared: d.oneIn(2)}
	s := newScenario(d, 1)
	if r.Shared {
		s.replicas, s.distance = 1+d.IntN(3), pick(d, 0, 5*time.Millisecond)
	}
	s.runsOnce, s.noCopies = true, true
	w := s.queue(d, 64, pick(d, 1, 1, 2))
	w.uses, w.store = 0.85, pick(d, 0, 0, time.Millisecond, 40*time.Millisecond)
	if r.PerSecond <= 5 && d.oneIn(3) {
		w.store = 600 * time.Millisecond
	}
	for level := range w.Sources {
		w.add(d, min(60+int(10*r.PerSecond), 1200)/len(w.Sources), 0, job{level: level, takes: 10 * time.Millisecond})
	}
	if w.store > 0 {
		w.add(d, 50, 0, job{duplicate: true})
	}
	if r.Keyed {
		w.amongTenants(d, pick(d, 1, 2))
	}
	w.limitTo(r)
	return s
}

// hotTenant has hours of work for a few keys at the head of the queue. The others' must not wait for that.
func hotTenant(d dice) scenario {
	s := newScenario(d, 1+d.IntN(2))
	s.runsOnce, s.noCopies = true, s.replicas == 1
	w := s.queue(d, pick(d, 2, 8), 1)
	w.Foreign = !w.Counted && d.oneIn(2)
	w.store = pick(d, 0, time.Millisecond, 400*time.Millisecond)
	shared := w.store < rate.Validity && d.oneIn(3)
	w.add(d, 100, 0, job{takes: 100 * time.Millisecond})
	w.amongTenants(d, pick(d, 1, 3))
	for i := range 20 {
		w.one(job{at: d.between(time.Minute, 20*time.Minute), tenant: "cold" + strconv.Itoa(i), takes: time.Millisecond, within: 5 * time.Second})
	}
	if w.store > 0 {
		w.one(job{at: 5 * time.Minute, tenant: "tenant0", duplicate: true, within: 5 * time.Second})
	}
	w.limitTo(machine.Rate{Limit: limit(1.0/30, 1), Keyed: true, Shared: shared})
	return s
}

// manyHotTenants has more keys waiting for a granter than two workers could ask about in a second.
func manyHotTenants(d dice) scenario {
	s := newScenario(d, 1)
	s.distance = 10 * time.Millisecond
	w := s.queue(d, 2, 1)
	for i := range 300 {
		w.one(job{tenant: "tenant" + strconv.Itoa(i/2)})
	}
	for i := range 5 {
		w.one(job{at: d.between(30*time.Second, 38*time.Second), tenant: "cold" + strconv.Itoa(i), within: time.Second})
	}
	w.limitTo(machine.Rate{Limit: limit(1.0/40, 1), Keyed: true, Shared: true})
	return s
}

// hotTenantThroughCrashes has the hot keys' messages come back so often that they are all set aside.
func hotTenantThroughCrashes(d dice) scenario {
	s := newScenario(d, 1)
	s.deathsAreSeen = true
	w := s.queue(d, pick(d, 4, 8), 1)
	w.Counted, w.dropsAtLimit = true, true
	w.add(d, 60, 0, job{takes: 100 * time.Millisecond})
	w.amongTenants(d, pick(d, 1, 6))
	for i := range 10 {
		w.one(job{at: d.between(10*time.Minute, 20*time.Minute), tenant: "cold" + strconv.Itoa(i), takes: time.Millisecond, within: 5 * time.Second})
	}
	w.limitTo(machine.Rate{Limit: limit(1.0/600, 1), Keyed: true})
	for round := range 18 {
		s.kill(time.Duration(1+round)*15*time.Second, 0)
	}
	return s
}

// granterKilled loses the granter three times, while three replicas share 200 a second.
func granterKilled(d dice) scenario {
	s := newScenario(d, 3)
	s.deathsAreSeen = true
	w := s.queue(d, 8, 1)
	w.uses = 0.85
	w.add(d, 2400, 0, job{takes: 5 * time.Millisecond})
	w.limitTo(machine.Rate{Limit: limit(200, 10), Shared: true})
	for round := range 3 {
		s.at(time.Duration(4+2*round)*time.Second, func(world *world) {
			active := w.limit.queue.consumers[0].session
			for _, p := range world.processes {
				if link := p.feeds[0].link; link.seat != nil && &link.seat.session == active {
					link.sever(0)
				}
			}
		})
	}
	s.at(10*time.Second, func(world *world) {
		for _, p := range world.processes {
			world.must(p.feeds[0].permits > world.seen.permits/4, "share", "%s has had %d of %d permits", p.name, p.feeds[0].permits, world.seen.permits)
		}
	})
	return s
}

// slowRateOnOthersQueue has days of work in a queue that drops what comes back 20 times.
func slowRateOnOthersQueue(d dice) scenario {
	s := newScenario(d, 1+d.IntN(2))
	s.carriesCount, s.runsOnce = true, true
	w := s.queue(d, pick(d, 1, 8, 64), 1)
	w.Foreign, w.Counted, w.dropsAtLimit = true, true, true
	w.add(d, 40, 0, job{takes: time.Second})
	r := machine.Rate{Limit: limit(pick(d, 1.0/60, 1.0/600, 1.0/3600), pick(d, 1, 10)), Keyed: d.oneIn(2)}
	if r.Keyed {
		w.amongTenants(d, pick(d, 1, 3))
	}
	if d.oneIn(2) {
		w.HasSuspects, w.Tracing = false, false
	}
	w.limitTo(r)
	return s
}

// slowRateForASingleActiveConsumer has a prefetch that cannot change, on a queue that drops what comes back 20 times.
func slowRateForASingleActiveConsumer(d dice) scenario {
	s := newScenario(d, 1+d.IntN(2))
	s.carriesCount, s.runsOnce = true, true
	w := s.queue(d, 8, 1)
	w.Foreign, w.SingleActive, w.Counted, w.dropsAtLimit = true, true, true, true
	w.HasSuspects, w.Tracing = false, false
	w.add(d, 40, 0, job{takes: time.Second})
	w.limitTo(machine.Rate{Limit: limit(1.0/900, 1)})
	return s
}

// killerUnderARate must be found, though it waits for a permit each time.
func killerUnderARate(d dice) scenario {
	s := newScenario(d, 1+d.IntN(3))
	s.maxDeaths = 8
	w := s.queue(d, pick(d, 1, 8), 1)
	if d.oneIn(3) {
		s.workloads = nil
		w = s.orderedQueue(d, 4, 32)
	}
	w.add(d, 20, 0, job{takes: 20 * time.Millisecond})
	w.spread(d, 5)
	pick(d, w.jobs...).kills = true
	w.limitTo(machine.Rate{Limit: limit(pick(d, 10, 0.5, 1.0/20), 1), Shared: d.oneIn(2)})
	s.queue(d, 2, 1).add(d, 100, 5*time.Minute, job{takes: 100 * time.Millisecond})
	return s
}
