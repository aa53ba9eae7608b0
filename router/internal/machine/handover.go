package machine

import (
	"iter"
	"time"
)

// HoldLimit is how long an ordered queue's message may wait unacked, on a broker
// with this consumer timeout. The rest is for running handlers to end.
func HoldLimit(consumerTimeout time.Duration) time.Duration { return consumerTimeout / 3 * 2 }

// handover says when an ordered queue's channel is to close, so that the broker's
// consumer timeout starts again. Nothing else returns its messages in order: after
// a cancel the next consumer would start at once, and a nack shuffles them.
type handover struct {
	*base
	reviewAt time.Time
	longest  time.Duration // of the handlers' runs

	overdue bool // a delivery has waited for too long
	begun   bool // nothing more starts: for that, a pause or a shutdown
	forced  bool // handlers have been cancelled, and may still run
	final   bool // the last note has been asked for
	noted   bool // and written
}

// ran is for a run whose handler has returned.
func (h *handover) ran(d *Delivery) { h.longest = max(h.longest, d.run.took(h.now)) }

// review now and then looks for a delivery that is overdue.
func (h *handover) review(deliveries iter.Seq[*Delivery]) {
	if h.overdue || !h.reached(h.reviewAt) {
		return
	}
	limit := h.ConsumerTimeout
	h.reviewAt = h.after(limit / 20)
	h.reached(h.reviewAt)
	var waited time.Duration
	for d := range deliveries {
		if d.run.stage == idle || d.run.stage == held || d.run.waits() {
			waited = max(waited, h.now.Sub(d.arrived))
		} else {
			h.ran(d)
		}
	}
	// What starts must have the time left to run for as long as any has.
	h.overdue = waited >= min(max(limit*17/20-h.longest, limit/20), HoldLimit(limit))
}

func (h *handover) end() { *h = handover{base: h.base, longest: h.longest} }
