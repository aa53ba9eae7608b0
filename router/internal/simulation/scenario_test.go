package simulation

import (
	"slices"
	"strconv"
	"time"

	"github.com/millrace-go/millrace/router/internal/machine"
)

// scenario is what is decided before a history begins.
type scenario struct {
	carriesCount bool // the broker is RabbitMQ 4
	replicas     int
	workloads    []*workload // every replica consumes them all
	faults       []fault

	deathsAreSeen bool          // by the broker, at once
	lossy         bool          // some replies of a granter are lost
	distance      time.Duration // is added to each way between a replica and a shared limit

	// Promises that hold only in some scenarios.
	maxDeaths int  // that one killer may cause, if it is not 0
	runsOnce  bool // no message runs twice
	noCopies  bool // none is set aside

	stopsWithin time.Duration // the longest shutdown, if it is not 0

	lastPlanned time.Duration
}

// workload is one queue with its priority levels, and its jobs.
type workload struct {
	machine.Config
	jobs           []*job
	work, suspects []*queue // by level

	// With an order.
	last       map[string]*job // of each key
	notes      []*machine.Note // those that count
	prefetches []int           // by replica, if they differ

	store        time.Duration // how long its dedup store takes at most, or 0 for none
	limit        *sharedLimit  // nil unless its rate is shared
	uses         float64       // at least this part of its rate
	dropsAtLimit bool          // without an order: the queue has the broker's default delivery limit
}

// delay is how long its settings may keep one attempt waiting.
func (w *workload) delay() time.Duration {
	d := 2 * w.store
	if w.Rate != nil {
		d += w.Rate.Interval()
	}
	if w.Batch != nil {
		d += w.Batch.Wait
	}
	return d
}

// plain reports whether every job succeeds at once.
func (w *workload) plain() bool {
	return !slices.ContainsFunc(w.jobs, func(j *job) bool { return j.nacks+j.rejects+j.retries > 0 || j.held > 0 || j.fails })
}

type fault struct {
	at     time.Duration
	strike func(*world)
}

func newScenario(d dice, replicas int) scenario {
	return scenario{carriesCount: !d.oneIn(3), replicas: replicas}
}

// queue adds a workload with the default settings.
func (s *scenario) queue(d dice, workers, levels int) *workload {
	w := &workload{Config: machine.Config{
		Workers: workers, Prefetch: 4 * workers, NackDelay: time.Second, Serial: workers == 1, Counted: !d.oneIn(4),
		HasSuspects: true, Tracing: true, Solitude: machine.DefaultSolitude, ConsumerTimeout: machine.DefaultConsumerTimeout, BodyCopies: 1,
	}}
	if workers > 1 {
		w.WidePrefetch = 4 * w.Prefetch
	}
	for level := range levels {
		w.Sources = append(w.Sources, machine.Source{Queue: "queue" + strconv.Itoa(len(s.workloads)) + "." + strconv.Itoa(level), Level: level})
	}
	s.workloads = append(s.workloads, w)
	return w
}

// add adds n jobs like j, which come over a span of time and take up to as long as j.
func (w *workload) add(d dice, n int, span time.Duration, j job) {
	for range n {
		next := j
		next.at, next.takes = j.at+d.between(0, span), d.between(j.takes/2, j.takes)
		next.fails = j.nacks+j.rejects+j.retries > 0
		w.jobs = append(w.jobs, &next)
	}
}

// one adds j as it is.
func (w *workload) one(j job) { w.jobs = append(w.jobs, &j) }

func (s *scenario) at(at time.Duration, strike func(*world)) {
	s.faults = append(s.faults, fault{at, strike})
}

// deploy restarts the replicas one after the other.
func (s *scenario) deploy(at, gap time.Duration) {
	for replica := range s.replicas {
		s.at(at+time.Duration(replica)*gap, func(w *world) { w.processes[replica].stop() })
	}
}

func (s *scenario) kill(at time.Duration, replica int) {
	s.at(at, func(w *world) { w.processes[replica].die() })
}

func (s *scenario) cut(at time.Duration, replica int, span time.Duration) {
	s.at(at, func(w *world) { w.processes[replica].cut(span) })
}

func (s *scenario) slowLeader(at time.Duration, load *workload, ofSuspects bool, span time.Duration) {
	s.at(at, func(w *world) {
		queues := load.work
		if ofSuspects {
			queues = load.suspects
		}
		if load.limit != nil && w.oneIn(2) {
			queues, load.limit.disturbed = []*queue{&load.limit.queue}, max(load.limit.disturbed, w.elapsed+span)
		}
		w.freeze(pick(w.dice, queues...), span)
	})
}

// pause stops a replica's intake for a while, as its user or its circuit breaker would.
func (s *scenario) pause(at time.Duration, replica int, byBreaker bool) {
	s.at(at, func(w *world) {
		p := w.processes[replica]
		w.seen.operated = true
		p.tellAll(func(m *machine.Machine) {
			if m.Pause(!byBreaker); byBreaker {
				m.Suspend(2 * time.Second)
			}
		})
		w.after(4*time.Second, func() {
			p.tellAll(func(m *machine.Machine) {
				m.Pause(false)
				m.Restore()
			})
		})
	})
}

// ordinary is any settings and any work, with deploys and pauses.
func ordinary(d dice) scenario {
	s := newScenario(d, 1+d.IntN(4))
	span := pick(d, 10*time.Second, time.Minute, 10*time.Minute)
	for range 1 + d.IntN(3) {
		s.anyWorkload(d, span)
	}
	s.operate(d, span)
	return s
}

// operate adds deploys and pauses.
func (s *scenario) operate(d dice, span time.Duration) {
	for range d.IntN(4) {
		s.deploy(d.between(0, span), d.between(0, 20*time.Second))
	}
	for range d.IntN(3) {
		s.pause(d.between(0, span), d.IntN(s.replicas), d.oneIn(2))
	}
}

func (s *scenario) anyWorkload(d dice, span time.Duration) {
	w := s.queue(d, pick(d, 1, 2, 4, 8), pick(d, 1, 1, 1, 2, 4))
	w.Prefetch = w.Workers * pick(d, 1, 2, 4, 4)
	w.SingleActive = len(w.Sources) == 1 && d.oneIn(4)
	if weighted := d.oneIn(2); weighted && len(w.Sources) > 1 {
		for i := range w.Sources {
			w.Sources[i].Weight = 1 + d.IntN(8)
		}
	}
	if d.oneIn(12) {
		w.AtMostOnce, w.Tracing = true, false
	}
	if w.WidePrefetch = 0; w.Workers > 1 && !w.SingleActive && !w.AtMostOnce && d.oneIn(2) {
		w.WidePrefetch = 2 * w.Prefetch
	}
	for level := range w.Sources {
		w.add(d, 1+d.IntN(40), pick(d, 0, span), job{level: level, takes: pick(d, time.Millisecond, 100*time.Millisecond, 2*time.Second, 20*time.Second)})
	}
	level := d.IntN(len(w.Sources))
	if d.oneIn(6) {
		w.ConsumerTimeout = 4 * time.Hour
		w.add(d, 1+d.IntN(2), span, job{level: level, takes: 70 * time.Minute})
	}
	if d.oneIn(4) {
		w.add(d, 1+d.IntN(4), span, job{level: level, takes: 5 * time.Minute})
	}
	if d.oneIn(3) && !w.AtMostOnce {
		w.add(d, d.IntN(6), span, job{level: level, takes: time.Second, nacks: pick(d, 1, 3, 25)})
		w.add(d, d.IntN(6), span, job{level: level, takes: time.Second, rejects: 1 + d.IntN(4), outlives: pick(d, 0, 0, 10*time.Second)})
		w.add(d, d.IntN(12), span, job{level: level, takes: time.Second, held: time.Minute})
	}
}

// anything adds killers, overlong jobs and every fault.
func anything(d dice) scenario { return withFaults(d, ordinary(d)) }

func withFaults(d dice, s scenario) scenario {
	span := pick(d, 10*time.Second, time.Minute, 10*time.Minute)
	for _, w := range s.workloads {
		if d.oneIn(3) && w.Tracing {
			w.add(d, 1+d.IntN(2), span, job{level: d.IntN(len(w.Sources)), kills: true, takes: pick(d, 0, 50*time.Millisecond, 3*time.Second, 30*time.Second, 2*time.Minute)})
		}
		if d.oneIn(12) && w.ConsumerTimeout < time.Hour && w.Batch == nil && w.Prefetch >= w.Workers {
			w.one(job{at: d.between(0, span), takes: d.between(32*time.Minute, time.Hour)})
		}
	}
	for range d.IntN(8) {
		switch at, replica := d.between(0, span), d.IntN(s.replicas); d.IntN(3) {
		case 0:
			s.kill(at, replica)
		case 1:
			s.cut(at, replica, d.between(0, 30*time.Second))
		default:
			s.slowLeader(at, pick(d, s.workloads...), d.oneIn(2), pick(d, time.Second, 8*time.Second, 2*time.Minute))
		}
	}
	return s
}
