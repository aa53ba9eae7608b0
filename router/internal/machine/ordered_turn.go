package machine

import "time"

// orderedTurn is [turn] for an ordered queue, whose suspects stay where they are.
// The note says which one runs alone.
type orderedTurn struct {
	bidder
	runner *runner
	notes  *notes

	holder   *Delivery // nil if no turn is under way
	phase    phase
	deadline time.Time // of the phase
}

// step moves a turn on. If allowed it may begin one, and then returns the suspect,
// which has its pass and for which a worker is idle.
func (t *orderedTurn) step(allowed bool) *Delivery {
	if d := t.holder; d != nil && t.phase == running && t.mustLapse(d, t.deadline) {
		t.over(d)
	}
	if t.holder != nil && t.phase == settling && t.reached(t.deadline) {
		t.end()
	}
	if t.holder != nil {
		return nil
	}
	// No worker is kept for a bid: a quiet process has them all idle.
	idle := len(t.runner.scheduler.idle) > 0
	if !allowed || !t.wantsWorker() || !idle && !t.bidding {
		t.withdraw()
		return nil
	}
	d, mark, answer := t.bidFor(idle)
	if answer == tryLater {
		t.withdraw()
		t.restUntil = t.after(LookEvery)
		t.reached(t.restUntil)
	}
	if d != nil {
		t.holder, t.phase, d.mark, d.pass = d, labelling, mark, t.process.gate.admit()
	}
	return d
}

// started is told of every run whose handler is called.
func (t *orderedTurn) started(d *Delivery) {
	if d == t.holder && t.phase == labelling {
		t.phase, t.deadline = running, t.after(t.length(d))
		t.reached(t.deadline)
	}
}

// over ends the turn of d, if it has one. The gate stays closed until the note says
// so, or another's crash would count against it.
func (t *orderedTurn) over(d *Delivery) {
	if d != t.holder || t.phase == settling {
		return
	}
	if t.phase == running {
		d.mark = t.markAfter(d)
	} else {
		d.mark = d.mark.atRest()
	}
	t.phase, t.deadline = settling, t.after(endGrace)
	t.reached(t.deadline)
	t.notes.update(func() {
		if t.holder == d && t.phase == settling {
			t.end()
		}
	})
}

func (t *orderedTurn) end() {
	t.leaveGate()
	t.holder = nil
}

// drop is for a channel that has closed.
func (t *orderedTurn) drop() {
	t.waiting = nil
	t.end()
	t.withdraw()
}
