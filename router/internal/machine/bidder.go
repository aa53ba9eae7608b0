package machine

import (
	"slices"
	"time"
)

const (
	// firstTurn is how long others wait for a suspect that is not known to be slow.
	firstTurn = 5 * time.Second

	// overdueAfter is how long a suspect waits for a process that is quiet.
	overdueAfter = time.Minute
)

// bidder has a source's suspects that wait for a turn, gets the gate for them one
// at a time, and says how long they may keep it.
type bidder struct {
	*base
	waiting   []*Delivery
	bid       bid
	bidding   bool
	hasGate   bool
	restUntil time.Time
}

func (b *bidder) add(d *Delivery) {
	if d.mark.since.IsZero() || d.mark.since.After(b.after(overdueAfter)) { // another machine's clock wrote it
		d.mark.since = b.now
	}
	b.waiting = append(b.waiting, d)
}

func (b *bidder) wantsWorker() bool { return len(b.waiting) > 0 && b.reached(b.restUntil) }

// bidFor bids for the likeliest killer. If that gets a turn, it returns the suspect
// and the mark under which it is to run. A turn beside others needs a worker.
func (b *bidder) bidFor(hasWorker bool) (*Delivery, Mark, verdict) {
	d, overdue := b.likeliest(false), b.likeliest(true)
	terms := bid{rank: d.mark.rank(), patience: quietWait, overdue: overdue != nil && hasWorker}
	if d.mark.prime && d == overdue { // till then, a process that has just restarted can do it for free
		terms.patience = max(b.Solitude, quietWait)
	}
	b.bidding = true
	mark, answer := d.mark, b.process.gate.ask(&b.clock, &b.bid, terms)
	switch answer {
	case runAlone:
		mark.role = alone
	case runLeading:
		d, mark = overdue, overdue.mark
		mark.role = leading
	default:
		return nil, Mark{}, answer
	}
	b.waiting, b.hasGate = slices.DeleteFunc(b.waiting, func(other *Delivery) bool { return other == d }), true
	return d, mark, answer
}

// likeliest is the waiting suspect of the first rank, or nil.
func (b *bidder) likeliest(overdueOnly bool) (best *Delivery) {
	for _, d := range b.waiting {
		overdue := b.now.Sub(d.mark.since) >= d.mark.escalated(overdueAfter, 7)
		if (overdue || !overdueOnly) && (best == nil || d.mark.rank() < best.mark.rank()) {
			best = d
		}
	}
	return best
}

// withdraw takes the bid back, unless a turn has the gate.
func (b *bidder) withdraw() {
	if b.bidding && !b.hasGate {
		b.bidding = false
		b.process.gate.withdraw(b.now, &b.bid)
	}
}

func (b *bidder) leaveGate() {
	if b.hasGate {
		b.hasGate = false
		b.process.gate.endTurn(b.now, &b.bid)
	}
}

// length is how long others wait for d's turn.
func (b *bidder) length(d *Delivery) time.Duration {
	switch m := d.mark; {
	case !m.slow:
		return min(firstTurn, b.Solitude)
	case m.strikes > 5 && !m.prime && m.strikes%4 != 1: // it has mostly outlasted the longest, unless others' kills gave it its strikes
		return b.Solitude
	default:
		return m.escalated(b.Solitude, 3)
	}
}

// mustLapse reports whether the turn of d, which runs, is over.
func (b *bidder) mustLapse(d *Delivery, deadline time.Time) bool {
	return gone(d) || d.run.stage == held || b.reached(deadline) && (len(b.waiting) > 0 || b.process.gate.pressed()) ||
		b.reached(d.run.started.Add(b.ConsumerTimeout/2)) // the timeout would look like a death
}

// markAfter is for a suspect that has not killed the process in its turn.
func (b *bidder) markAfter(d *Delivery) Mark {
	return d.mark.afterTurn(d.run.stage != held && b.now.Sub(d.run.started) >= b.length(d))
}
