package machine

import (
	"cmp"
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// maxSuspects is how many suspects a source keeps at a time, unless its prefetch is larger.
const maxSuspects = 64

// tracer finds the message that kills the process, at no cost to the others:
//
//  1. A message that keeps coming back is set aside (mover).
//  2. It is fetched again only when a worker is free, and runs beside other work.
//     So it comes back from there only if the process died while it ran.
//  3. One that does gets a turn, alone if the process can be made quiet (turn).
//  4. The second death while it runs alone parks it.
type tracer struct {
	*base
	runner *runner
	mover  mover
	queue  suspects
	turn   turn

	workers []int // kept for what is being moved, fetched or bid for
	pass    pass  // of the fetch under way
	allowed bool  // suspects may be fetched and started
	refused bool  // by the gate, in this step

	twins []*Delivery // another run of the same message goes on
	seen  uint64

	// At start-up the process is quiet for free. So the gate stays closed until the
	// suspects that were there have been looked at.
	sorting  bool
	sortLeft int
	sortBy   time.Time

	// A standby runs nothing, and cannot tell whether there is an active consumer
	// that knows of the suspects. It sends them to the work queue.
	bouncing bool
}

func (t *tracer) init(r *runner, source int) {
	t.base, t.runner = r.base, r
	t.mover.base, t.mover.source = r.base, source
	t.queue = suspects{base: r.base, source: source}
	t.turn = turn{bidder: bidder{base: r.base}, runner: r, queue: &t.queue}
}

// settled reports whether it has nothing in hand.
func (t *tracer) settled() bool { return t.mover.moving == 0 && t.turn.holder == nil && t.queue.idle() }

// dormant is the usual state, in which a step has nothing to do.
func (t *tracer) dormant() bool {
	return t.queue.channel == nil && t.queue.depth == 0 && len(t.workers) == 0 && !t.sorting && !t.turn.bidding && t.pass == 0 &&
		!t.queue.atDesk && len(t.turn.waiting) == 0 && len(t.twins) == 0 && t.settled()
}

func (t *tracer) beginSorting() {
	if !t.Tracing || t.queue.depth == 0 {
		return
	}
	if !t.sorting {
		t.process.gate.beginSorting(t.now)
	}
	t.sorting, t.sortLeft, t.sortBy = true, t.queue.depth, t.after(quietWait)
}

func (t *tracer) endSorting() {
	if t.sorting {
		t.sorting = false
		t.process.gate.endSorting(t.now)
	}
}

// move sets d aside, and keeps the worker for it. If that fails, it calls back.
func (t *tracer) move(d *Delivery, worker int, back func()) {
	t.workers = append(t.workers, worker)
	t.setAside(d, back)
}

func (t *tracer) setAside(d *Delivery, back func()) {
	t.mover.move(d, func(copied bool) {
		if !copied {
			back()
			return
		}
		t.queue.depth++
		t.queue.restUntil = time.Time{}
	})
}

// wantsFetch reports whether the queue has suspects that there is room for.
func (t *tracer) wantsFetch() bool {
	q := &t.queue
	if q.depth == 0 || !t.allowed || t.refused || t.sorting && t.sortLeft <= 0 || !t.runner.mayStart() || !t.reached(q.restUntil) {
		return false
	}
	if q.channel == nil {
		return true
	}
	if t.Serial && t.holding() {
		return false
	}
	return q.channel.load.count < max(t.Prefetch, maxSuspects) && q.channel.active < t.Prefetch && q.channel.load.bytes*t.BodyCopies < maxUnansweredBytes/2
}

// holding reports whether a suspect is in hand that is still to run, or runs.
func (t *tracer) holding() bool {
	return len(t.turn.waiting) > 0 || len(t.twins) > 0 || t.turn.holder != nil || t.queue.copies > 0
}

// need is how many workers it has a use for.
func (t *tracer) need() (n int) {
	if t.dormant() {
		return 0
	}
	q := &t.queue
	if t.mover.busy() {
		n += t.mover.moving
	}
	if t.pass != 0 && q.awaited() {
		n += q.expected + q.depth
	} else if !q.fetching && q.relabel == nil && t.wantsFetch() {
		n += q.depth
	}
	if t.allowed && t.turn.wantsWorker() {
		n++
	}
	return n
}

func (t *tracer) wantsWorker() bool { return len(t.workers) < t.need() }

func (t *tracer) takeWorker() (worker int) {
	last := len(t.workers) - 1
	worker, t.workers = t.workers[last], t.workers[:last]
	return worker
}

// goesFirst reports whether the backlog must wait, to keep the order.
func (t *tracer) goesFirst() bool {
	if t.dormant() {
		return false
	}
	sweeping := t.queue.awaited() || t.queue.depth > 0 && !t.queue.fetching
	return t.Serial && (sweeping || t.holding()) || t.SingleActive && (t.queue.awaited() || !t.queue.fetching && t.wantsFetch())
}

// step fetches, bids and gives up workers. It may be called again in one step of the machine.
func (t *tracer) step() {
	if t.dormant() {
		return
	}
	q := &t.queue
	t.turn.step(t.allowed)
	t.reviewTwins()
	if !q.awaited() {
		t.process.gate.leave(&t.pass)
	}

	quiet := !q.fetching && q.copies == 0
	sorted := t.sorting && (t.reached(t.sortBy) || quiet && t.allowed && !t.wantsFetch())
	switch {
	case q.seek() || !q.canFetch() || t.mover.busy() || sorted:
	case t.bouncing && q.depth > 0 && t.reached(q.restUntil):
		q.fetch()
	case len(t.workers) > 0 && t.wantsFetch() && q.takeDesk():
		t.fetch()
	}

	if t.allowed && t.turn.holder == nil && t.turn.wantsWorker() && len(t.workers) > 0 && !q.fetching && q.relabel == nil && t.runner.mayStart() {
		if q.takeDesk() && t.turn.ask(t.workers[len(t.workers)-1]) {
			t.takeWorker()
		}
	} else {
		t.turn.withdraw()
	}
	if q.fetching || q.copies > 0 || q.relabel != nil {
		q.takeDesk()
	} else {
		q.leaveDesk()
	}
	if sorted {
		t.endSorting()
	}
	for need := t.need(); len(t.workers) > need; {
		t.runner.scheduler.free(t.takeWorker())
	}
}

func (t *tracer) fetch() {
	if t.sorting {
		t.pass = t.process.gate.enterToSort(t.now)
	} else {
		t.pass = t.process.gate.enter(t.now)
	}
	if t.refused = t.pass == 0; !t.refused {
		t.queue.fetch()
	}
}

// fetched decides what becomes of a suspect. raw is nil if there was none.
func (t *tracer) fetched(raw *amqp.Delivery, key Key) {
	q := &t.queue
	d := q.fetched(raw, key)
	if d == nil {
		t.bouncing = false
		return
	}
	d.pass, t.pass = t.pass, 0
	t.sortLeft--
	mark := d.mark
	twin, cause := t.runner.past(d)
	if t.Tracing && q.died(d) && !twin {
		if mark = mark.afterDeath(t.now); d.mark.role == beside {
			t.do(Action{Kind: Suspected, Delivery: d})
		}
	}
	if t.Tracing && mark.convicted() {
		cause = errCrash
	}

	switch {
	case t.bouncing:
		q.replace(d, mark, true, func() {})
	case d.tooLarge() && !twin && d.pass != 0 && len(t.workers) > 0 && t.allowed: // its mark cannot be changed
		q.resume(d)
		t.runner.start(d, t.takeWorker(), cmp.Or(cause, t.mover.untraceable(d)))
	case t.Tracing && (raw.Redelivered || mark.role == alone || mark.role == leading):
		// Only the mark may say what has happened, or the next death could not be told from the last.
		t.sortLeft++
		q.putBack(d, mark, func() {})
	case twin:
		t.process.gate.leave(&d.pass)
		t.twins, t.seen = append(t.twins, d), t.process.repeats.ended.Load()-1
	case t.Tracing && cause == nil && mark.role == waiting && len(t.turn.waiting) < maxSuspects && (!t.Serial || !t.holding()):
		t.process.gate.leave(&d.pass)
		t.turn.add(d)
	case d.pass == 0 || len(t.workers) == 0 || !t.allowed || t.Tracing && cause == nil && (t.sorting || mark.role == waiting):
		if mark.role == waiting && q.relabel == nil {
			q.rest(LookEvery)
		}
		q.putBack(d, mark, func() {})
	default:
		t.runner.start(d, t.takeWorker(), cause)
	}
}

// reviewTwins puts back those whose other run has ended, or that have waited for long.
func (t *tracer) reviewTwins() {
	ended := t.process.repeats.ended.Load()
	t.twins = slices.DeleteFunc(t.twins, func(d *Delivery) bool {
		wait := t.allowed && !gone(d) && !t.reached(d.arrived.Add(t.ConsumerTimeout/2))
		if wait && t.seen != ended {
			wait = t.runner.hasTwin(d)
		}
		if !wait {
			t.queue.putBack(d, d.mark, func() {})
		}
		return !wait
	})
	t.seen = ended
}

// shut lets go of the gate, whatever is still under way.
func (t *tracer) shut() {
	if t.queue.channel != nil {
		t.queue.closed()
	}
	t.turn.leaveGate()
	t.turn.withdraw()
	t.endSorting()
	t.queue.leaveDesk()
	t.process.gate.leave(&t.pass)
}
