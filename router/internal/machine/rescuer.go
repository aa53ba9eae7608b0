package machine

import (
	"cmp"
	"time"
)

// rescuer is the [limitGuard] of a queue without an order. It sets aside what the broker might
// delete at its next return, in the suspects queue, which has no such limit. If it cannot, it parks it.
//
// It waits for no worker, pause or breaker, since those are what send messages back unhandled.
type rescuer struct {
	*base
	traits *Traits
	runner *runner
	tracer *tracer

	waiting []*Delivery
	last    *Delivery // that it has begun with
	until   time.Time // it is waited for no longer
}

// take reports whether d is the rescuer's.
func (r *rescuer) take(d *Delivery) bool {
	if r.traits.nearLimit(&d.Raw) == nil {
		return false
	}
	r.waiting = append(r.waiting, d)
	return true
}

// busy reports whether handlers are to wait, for any of them may kill the process.
func (r *rescuer) busy() bool { return r.last != nil && !gone(r.last) && !r.reached(r.until) }

// step keeps the order for one worker, unless time is short.
func (r *rescuer) step() {
	if !r.busy() {
		r.last = nil
	}
	for len(r.waiting) > 0 && (!r.Serial || !r.busy() || r.traits.lastChance(r.waiting[0])) {
		r.last, r.waiting, r.until = r.waiting[0], r.waiting[1:], r.after(2*CopyTimeout)
		r.rescue(r.last)
	}
	r.busy() // sets the alarm
}

func (r *rescuer) rescue(d *Delivery) {
	park := func() {
		if !gone(d) {
			r.runner.parkWithoutWorker(d, r.traits.nearLimit(&d.Raw))
		}
	}
	if !r.HasSuspects || r.AtMostOnce { // a suspect is acked only after it has run
		park()
		return
	}
	d.mark.role = cmp.Or(d.mark.role, beside)
	r.tracer.setAside(d, park)
}

// drop is for a channel that has closed.
func (r *rescuer) drop() { r.waiting, r.last = nil, nil }
