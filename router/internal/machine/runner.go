package machine

import (
	"cmp"
	"time"
)

// runner has the deliveries that are being handled, with their workers and
// their passes through the gate.
type runner struct {
	*base
	scheduler scheduler
	intake    intake
	running   []*Delivery
	held      int
	longest   time.Duration // of the runs that have ended
	probes    int           // runs that began while the breaker let one through at a time
	stalled   bool          // the gate has refused a pass in this step
}

// mayStart reports whether the intake lets another run begin.
func (r *runner) mayStart() bool {
	return r.intake.open(&r.clock) && (r.probes == 0 || !r.intake.probing()) && (!r.AtMostOnce || len(r.running) < r.Prefetch)
}

// enter gets d a pass.
func (r *runner) enter(d *Delivery) bool {
	d.pass = r.process.gate.enter(r.now)
	r.stalled = r.stalled || d.pass == 0
	return d.pass != 0
}

// start runs d, which has its pass, or parks it if there is a cause.
func (r *runner) start(d *Delivery, worker int, cause error) {
	r.assign(d, worker)
	if cause != nil {
		r.do(Action{Kind: Park, Delivery: d, Cause: cause})
	} else {
		r.do(Action{Kind: Run, Delivery: d})
	}
}

// parkWithoutWorker needs no pass either, since no handler runs.
func (r *runner) parkWithoutWorker(d *Delivery, cause error) {
	r.start(d, 0, cause)
	d.run.stage = released
}

// assign counts d as running.
func (r *runner) assign(d *Delivery, worker int) {
	d.Worker, d.run = worker, run{stage: working, index: len(r.running), started: r.now, probe: r.intake.probing()}
	r.running = append(r.running, d)
	d.Channel.runs++
	d.Channel.active++
	if d.run.probe {
		r.probes++
	}
	if cameBack(d) && idOf(&d.Raw) != "" { // without ids, equal bodies are common
		r.list(d)
	}
}

func (r *runner) list(d *Delivery) {
	if !d.run.listed {
		d.run.listed = true
		r.process.repeats.add(d.identity())
	}
}

func cameBack(d *Delivery) bool { return d.Raw.Redelivered || d.Channel.Suspects || d.mark.role != "" }

func (r *runner) release(d *Delivery) {
	if d.run.stage == working {
		d.run.stage = released
		r.scheduler.free(d.Worker)
	}
}

// hold is for a run whose handler has returned.
func (r *runner) hold(d *Delivery) {
	if r.release(d); d.run.stage != released {
		return
	}
	d.run.stage, d.run.limit = held, 0
	r.held++
	d.Channel.active--
	r.process.gate.leave(&d.pass)
	r.endProbe(d)
}

// end leaves d its pass.
func (r *runner) end(d *Delivery, outcome Outcome) {
	if r.release(d); d.run.stage == held {
		r.held--
	} else {
		d.Channel.active--
	}
	d.Channel.runs--
	r.endProbe(d)
	last := r.running[len(r.running)-1]
	last.run.index, r.running[d.run.index] = d.run.index, last
	r.running[len(r.running)-1], r.running = nil, r.running[:len(r.running)-1]

	if r.checkOverrun(d); d.fingerprint != 0 && !d.run.lost && outcome.settles() {
		r.process.repeats.forget(d.fingerprint)
	}
	if d.run.listed {
		r.process.repeats.remove(d.fingerprint)
		r.process.wake()
	}
	r.longest = max(r.longest, d.run.took(r.now))
	d.run = run{}
}

func (r *runner) endProbe(d *Delivery) {
	if d.run.probe {
		d.run.probe = false
		r.probes--
	}
}

// loseAll is for a channel that has closed, because of this consumer timeout or 0.
func (r *runner) loseAll(c *Channel, timeout time.Duration) {
	for _, d := range r.running {
		if d.Channel == c && !d.AckedAhead {
			r.lose(d, timeout)
		}
	}
}

// lose notes that d runs on while the broker has its message back.
func (r *runner) lose(d *Delivery, timeout time.Duration) {
	if d.run.stage == idle || d.run.lost {
		return
	}
	d.run.lost = true
	if r.list(d); d.run.stage != held {
		d.run.limit = timeout
		r.checkOverrun(d)
	}
}

func (r *runner) checkOverrun(d *Delivery) {
	long, took := d.run.limit, d.run.took(r.now)
	switch {
	case long == 0 || r.Batch == nil:
	case d.run.shared: // it may be another member's fault
		r.process.repeats.separate(d.fingerprint)
		d.run.limit = 0
		return
	default:
		took = r.now.Sub(cmp.Or(d.run.calledAt, r.now))
	}
	if r.Order != nil {
		long -= long / 4 // it is cancelled at the limit, which began before the run did
	}
	if long > 0 && took >= long {
		r.process.repeats.overran(d.fingerprint, d.run.limit)
		d.run.limit = 0
	}
}

// longestRun includes those that go on.
func (r *runner) longestRun() time.Duration {
	longest := r.longest
	for _, d := range r.running {
		longest = max(longest, d.run.took(r.now))
	}
	return longest
}

func (r *runner) hasTwin(d *Delivery) bool {
	running, _ := r.past(d)
	return running
}

// past says what earlier runs in this process mean for d: that one still goes
// on, or that d is to be parked.
func (r *runner) past(d *Delivery) (running bool, park error) {
	if !cameBack(d) {
		return false, nil
	}
	return r.process.repeats.check(d.identity())
}
