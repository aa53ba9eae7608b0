package simulation

import (
	"strconv"
	"time"

	"github.com/millrace-go/millrace/router/internal/machine"
)

// orderedQueue adds a workload with an order.
func (s *scenario) orderedQueue(d dice, workers, prefetch int) *workload {
	w := s.queue(d, workers, 1)
	w.Order, w.Serial, w.SingleActive, w.Prefetch, w.WidePrefetch, w.last = &machine.Order{}, false, true, prefetch, 0, map[string]*job{}
	return w
}

// spread gives each job one of so many keys.
func (w *workload) spread(d dice, keys int) {
	for _, j := range w.jobs {
		j.key = "key" + strconv.Itoa(d.IntN(keys))
	}
}

// ordinaryKeys is ordinary, with an ordered queue among the others.
func ordinaryKeys(d dice) scenario {
	s := newScenario(d, 1+d.IntN(3))
	span := pick(d, 10*time.Second, time.Minute, 10*time.Minute)
	workers := pick(d, 1, 2, 8)
	w := s.orderedQueue(d, workers, workers*pick(d, 1, 4, 32))
	w.Order.Block, w.Tracing = d.oneIn(4), !d.oneIn(8)
	if d.oneIn(8) {
		w.SingleActive, w.Foreign = false, true
	}
	w.add(d, 1+d.IntN(80), pick(d, 0, span), job{takes: pick(d, time.Millisecond, 100*time.Millisecond, 2*time.Second, 20*time.Second)})
	w.add(d, d.IntN(12), span, job{takes: time.Second, retries: 1 + d.IntN(4), wait: pick(d, 0, time.Second, time.Minute, 15*time.Minute), outlives: pick(d, 0, 0, 10*time.Second)})
	if d.oneIn(3) {
		w.add(d, d.IntN(4), span, job{takes: time.Second, nacks: pick(d, 1, 25)})
		w.add(d, d.IntN(4), span, job{takes: time.Second, held: time.Minute})
	}
	if d.oneIn(6) {
		w.add(d, 1+d.IntN(8), span, job{takes: 8 * time.Minute})
	}
	if w.Order.OneKey = d.oneIn(5); !w.Order.OneKey {
		w.spread(d, pick(d, 2, 10, 100))
		pick(d, w.jobs...).key = ""
	}
	if d.oneIn(2) {
		s.anyWorkload(d, span)
	}
	s.operate(d, span)
	return s
}

func killerAmongKeys(d dice) scenario {
	s := newScenario(d, 1+d.IntN(3))
	s.maxDeaths = 5
	w := s.orderedQueue(d, pick(d, 1, 8, 64), 256)
	w.add(d, 600, 0, job{takes: 20 * time.Millisecond})
	w.spread(d, 40)
	pick(d, w.jobs...).kills = true
	return s
}

// keyBlockedForHours must meet no consumer timeout, and hold up no other key.
func keyBlockedForHours(d dice) scenario {
	s := newScenario(d, 1+d.IntN(3))
	s.noCopies = true
	w := s.orderedQueue(d, 4, 256)
	w.Order.Block = true
	w.add(d, 200, 3*time.Hour, job{at: time.Second, takes: time.Second})
	w.spread(d, 10)
	w.one(job{key: "key0", takes: time.Second, retries: 180, wait: time.Minute})
	s.deploy(d.between(time.Minute, time.Hour), 10*time.Second)
	return s
}

func killerThatBlocks(d dice) scenario {
	s := newScenario(d, 1+d.IntN(3))
	s.maxDeaths = 5
	w := s.orderedQueue(d, 8, 64)
	w.Order.Block = true
	w.one(job{takes: time.Millisecond, kills: true})
	w.add(d, 50, time.Minute, job{at: time.Second, takes: time.Second})
	w.spread(d, 5)
	return s
}

// differentPrefetches has the small one leave before it has passed what the large one left.
func differentPrefetches(d dice) scenario {
	s := newScenario(d, 2)
	w := s.orderedQueue(d, 2, 64)
	w.prefetches = []int{64, 8}
	w.add(d, 300, 0, job{takes: 2 * time.Second})
	w.spread(d, 4)
	for round := range 3 {
		at := time.Duration(1+round) * time.Minute
		s.at(at, func(w *world) { w.processes[0].stop() })
		s.at(at+15*time.Second, func(w *world) { w.processes[1].stop() })
	}
	return s
}

// cutsOnOthersQueue has no single active consumer to wait until the broker notices.
func cutsOnOthersQueue(d dice) scenario {
	s := newScenario(d, 1)
	w := s.orderedQueue(d, 4, 16)
	w.SingleActive, w.Foreign = false, true
	w.add(d, 200, 0, job{takes: 4 * time.Second})
	w.spread(d, 8)
	for range 4 {
		s.cut(d.between(0, 2*time.Minute), 0, d.between(0, 5*time.Second))
	}
	return s
}

// crashLoopOnOthersQueue has killers in another queue, which leave no process the time for a takeover.
// Nothing could save what the broker sends to one dead consumer after another.
func crashLoopOnOthersQueue(d dice) scenario {
	s := newScenario(d, 1)
	s.carriesCount, s.deathsAreSeen = true, true
	killers := s.queue(d, 8, 1)
	killers.add(d, 30, 0, job{kills: true, takes: pick(d, 0, 50*time.Millisecond)})
	if d.oneIn(2) { // they kill as soon as a process begins, until a fix is deployed
		killers.Tracing = false
		s.at(4*time.Minute, func(*world) {
			for _, j := range killers.jobs {
				j.kills = false
			}
		})
	}
	w := s.orderedQueue(d, pick(d, 1, 4), 50)
	w.SingleActive, w.Foreign, w.Counted, w.Order.Limited = d.oneIn(2), true, true, true
	w.add(d, 80, 0, job{takes: 4 * time.Second})
	w.spread(d, pick(d, 1, 8))
	return s
}

// hourLongJobsWithKeys has a backlog that outlasts the consumer timeout. No handover may cut a job short.
func hourLongJobsWithKeys(d dice) scenario {
	s := newScenario(d, 1+d.IntN(3))
	s.runsOnce = true
	w := s.orderedQueue(d, pick(d, 2, 8), 64)
	w.ConsumerTimeout = 4 * time.Hour
	w.add(d, 24, pick(d, 0, time.Hour), job{takes: time.Hour})
	w.spread(d, 4)
	return s
}
