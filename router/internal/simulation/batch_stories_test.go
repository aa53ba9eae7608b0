package simulation

import (
	"time"

	"github.com/millrace-go/millrace/router/internal/machine"
)

// batchBy gives the workload batches, and the workers and prefetch that package consume then sets.
func (w *workload) batchBy(b machine.Batching, atOnce int) {
	w.Batch, w.Workers = &b, b.Size*atOnce
	w.Prefetch, w.Serial = 4*w.Workers, w.Workers == 1 && w.Order == nil
	if w.WidePrefetch > 0 && !w.Serial {
		w.WidePrefetch = 2 * w.Prefetch
	} else {
		w.WidePrefetch = 0
	}
}

// anyBatches is for a workload that has its jobs. A call has a timeout, so none of them is long.
func (w *workload) anyBatches(d dice) {
	w.batchBy(machine.Batching{
		Size: pick(d, 1, 3, 10, 50), MaxBytes: pick(d, 1000, 16<<20), Wait: pick(d, time.Millisecond, 100*time.Millisecond, 5*time.Second, pick(d, time.Minute, 9*time.Minute)),
	}, pick(d, 1, 2, 2, 3))
	if d.oneIn(4) {
		w.Prefetch, w.WidePrefetch = w.Workers, 0
	}
	for _, j := range w.jobs {
		j.takes, j.size = min(j.takes, handlerTimeout), pick(d, 0, 100, 100, 400, 2000)
	}
	for range d.IntN(2) * d.IntN(4) {
		pick(d, w.jobs...).spoils = true
		pick(d, w.jobs...).stumbles = 1 + d.IntN(2)
	}
}

// backlogInBatches must fill them.
func backlogInBatches(d dice) scenario {
	s := newScenario(d, 1+d.IntN(2))
	s.runsOnce = true
	w := s.queue(d, 2, 1)
	if d.oneIn(2) {
		s.workloads = nil
		w = s.orderedQueue(d, 2, 0)
	}
	w.batchBy(machine.Batching{Size: 20, MaxBytes: 16 << 20, Wait: time.Second}, pick(d, 1, 2))
	w.add(d, 600, 0, job{takes: 50 * time.Millisecond, within: 10 * time.Second})
	w.spread(d, 500)
	return s
}

func killerInABatch(d dice) scenario {
	s := newScenario(d, 1+d.IntN(3))
	s.maxDeaths = 6
	w := s.queue(d, 2, 1)
	if d.oneIn(3) {
		s.workloads = nil
		w = s.orderedQueue(d, 2, 0)
	}
	w.batchBy(machine.Batching{Size: pick(d, 10, 100), MaxBytes: 16 << 20, Wait: pick(d, 100*time.Millisecond, time.Minute)}, 2)
	w.add(d, 300, 0, job{takes: 20 * time.Millisecond})
	w.spread(d, 200)
	pick(d, w.jobs...).kills = true
	return s
}

// longWaitForABusyKey has a message wait for a batch at each retry, for longer in all than the consumer timeout.
func longWaitForABusyKey(d dice) scenario {
	s := newScenario(d, 1)
	w := s.orderedQueue(d, 2, 0)
	w.batchBy(machine.Batching{Size: 10, MaxBytes: 16 << 20, Wait: d.between(5*time.Minute, 10*time.Minute)}, 2)
	w.one(job{key: "busy", tenant: "a", takes: time.Second, retries: 8, wait: time.Second})
	w.add(d, 8, 0, job{tenant: "b", takes: time.Second})
	w.limitTo(machine.Rate{Limit: limit(1.0/400, pick(d, 1, 3)), Keyed: true})
	return s
}

// deployWhileGathering has batches that would wait for longer than a shutdown does.
func deployWhileGathering(d dice) scenario {
	s := newScenario(d, 1+d.IntN(2))
	s.runsOnce, s.stopsWithin = true, 3*time.Second
	w := s.queue(d, 2, 1)
	w.batchBy(machine.Batching{Size: 100, MaxBytes: 16 << 20, Wait: 5 * time.Minute}, 2)
	w.add(d, 60, 2*time.Minute, job{takes: time.Second})
	if d.oneIn(3) { // each is a batch
		w.Batch.MaxBytes = 1000
		w.add(d, 100, 0, job{at: 25 * time.Second, size: 1000, takes: time.Second})
	}
	if w.store = pick(d, 0, 5*time.Millisecond); d.oneIn(2) {
		w.limitTo(machine.Rate{Limit: limit(0.1, 1), Shared: d.oneIn(2)})
	}
	s.deploy(d.between(30*time.Second, 2*time.Minute), 10*time.Second)
	return s
}
