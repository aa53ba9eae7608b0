package machine

import (
	"slices"
	"time"
)

// The broker has this long to take the new mark as a turn begins, and as it ends.
const (
	beginGrace = 2 * CopyTimeout
	endGrace   = 2 * time.Second
)

// turn runs the suspects that were running when a process died, one at a time
// and if possible alone. A turn that others wait for lapses: the suspect runs on
// beside them, under a mark by which a death no longer counts.
type turn struct {
	bidder
	runner *runner
	queue  *suspects

	putOffAt time.Time // when suspects last went back to wait in the queue

	holder   *Delivery // nil if no turn is under way
	phase    phase
	worker   int       // until the holder starts
	deadline time.Time // of the phase
	retryAt  time.Time
	outcome  *Outcome // of a run that ended during a relabel
}

type phase int

const (
	labelling phase = iota
	labelled
	running
	lapsing
	settling
)

// ask bids for the likeliest killer, and reports whether it took the worker.
func (t *turn) ask(worker int) bool {
	d, mark, answer := t.bidFor(true)
	if d == nil {
		if answer == tryLater {
			t.putOff(LookEvery)
		}
		return false
	}
	t.holder, t.phase, t.worker, t.deadline = d, labelling, worker, t.after(beginGrace)
	t.queue.beginRelabel(d, mark, func(ok bool) {
		if t.phase = labelled; !ok {
			if !gone(d) {
				t.putOff(overdueAfter) // the publisher is in trouble
			}
			t.cancel()
		}
	})
	return true
}

// putOff leaves the waiting suspects to a quieter process, unless the order forbids it.
func (t *turn) putOff(wait time.Duration) {
	t.withdraw()
	t.restUntil, t.putOffAt = t.after(wait), t.now
	if !t.Serial {
		t.queue.rest(LookEvery)
		t.putAllBack()
	}
}

func (t *turn) putAllBack() {
	for _, d := range t.waiting {
		t.queue.putBack(d, d.mark, func() {})
	}
	t.waiting = nil
}

// step moves a turn on. Unless allowed, no suspect may start.
func (t *turn) step(allowed bool) {
	t.waiting = slices.DeleteFunc(t.waiting, gone)
	switch {
	case len(t.waiting) == 0:
	case !allowed || t.reached(t.waiting[0].arrived.Add(t.ConsumerTimeout/2)):
		t.putAllBack()
	case !t.Serial && t.reached(t.waiting[0].arrived.Add(2*LookEvery)) && (!t.bidding || !t.hasGate && t.process.gate.isOpen()):
		t.putOff(0) // every worker is busy, or another queue has a long turn
	}

	d := t.holder
	if d == nil {
		return
	}
	if t.phase == running && t.mustLapse(d, t.deadline) {
		t.phase, t.deadline, t.retryAt = lapsing, t.after(endGrace), time.Time{}
	}
	if t.phase != running && t.hasGate && t.reached(t.deadline) {
		t.leaveGate()
	}
	switch {
	case t.phase == labelling && !t.hasGate:
		t.freeWorker()
	case t.phase == labelled && (!allowed || !t.hasGate || gone(d) || t.runner.hasTwin(d)):
		t.cancel()
	case t.phase == labelled && t.queue.copies == 0:
		d.pass = t.process.gate.admit()
		t.runner.start(d, t.worker, nil)
		t.phase, t.worker, t.deadline = running, 0, t.after(t.length(d))
		t.reached(t.deadline)
	case t.phase == lapsing && t.queue.relabel == nil && gone(d):
		t.end()
	case t.phase == lapsing && t.queue.relabel == nil && !t.queue.fetching && t.reached(t.retryAt):
		t.queue.beginRelabel(d, t.markAfter(d), func(ok bool) { t.lapsed(d, ok) })
	}
}

func (t *turn) lapsed(d *Delivery, ok bool) {
	if gone(d) {
		t.runner.lose(d, 0)
	}
	switch outcome := t.outcome; {
	case outcome != nil:
		t.outcome = nil
		t.settle(d, *outcome, d.mark.afterTurn(true))
	case ok || gone(d):
		t.end()
	default:
		t.retryAt = t.after(LookEvery)
	}
}

// finished ends the run of any suspect.
func (t *turn) finished(d *Delivery, outcome Outcome) {
	mark := d.mark
	if d == t.holder && (outcome == Nacked || t.now.Sub(d.run.started) >= t.length(d)) {
		mark = t.markAfter(d)
	}
	if d.run.lost { // it is no news that it comes back
		t.queue.forgive()
	}
	t.runner.end(d, outcome)
	if r := t.queue.relabel; r != nil && r.d == d {
		t.outcome = &outcome
		return
	}
	t.settle(d, outcome, mark)
}

func (t *turn) settle(d *Delivery, outcome Outcome, mark Mark) {
	then := func() {}
	if d == t.holder {
		t.phase, t.deadline, then = settling, t.after(endGrace), t.end
	}
	switch {
	case outcome == Acked:
		t.queue.answer(d, Ack, then)
	case outcome == Rejected:
		t.queue.answer(d, Reject, then)
	case outcome == Returned && d.crowding: // there it waits without a worker, and is set aside again when it has a permit
		t.queue.replace(d, mark, true, then)
	case outcome == Postponed:
		t.queue.postponed, t.queue.past = d.identity(), d.Past
		fallthrough
	default:
		t.queue.rest(t.NackDelay)
		t.queue.putBack(d, mark, then)
	}
}

// cancel is for a holder that has not started.
func (t *turn) cancel() {
	t.freeWorker()
	t.settle(t.holder, Returned, t.holder.mark)
}

func (t *turn) freeWorker() {
	if t.worker != 0 {
		t.runner.scheduler.free(t.worker)
		t.worker = 0
	}
}

func (t *turn) end() {
	t.leaveGate()
	t.holder = nil
}

// active reports whether a suspect of this source waits for a turn or has one.
func (t *turn) active() bool {
	return len(t.waiting) > 0 || t.holder != nil || !t.putOffAt.IsZero() && t.now.Sub(t.putOffAt) < 2*LookEvery
}
