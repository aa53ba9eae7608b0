package machine

import (
	"slices"
	"time"

	"github.com/millrace-go/millrace/router/internal/rate"
)

// reserveFor is how long a run keeps others from its permit. It takes longer to get to its
// handler if the dedup store is slow, or if it is a copy of a message that is running.
const reserveFor = 250 * time.Millisecond

// throttle keeps attempts to a [Rate]. A delivery gets a worker only when there is a permit, which
// is reserved for it. The permit is spent later, as the attempt starts, so a duplicate uses none.
//
// A run that has no reservation by then waits with its worker, and goes before all others.
// That is a retry in place, a suspect, or a member of a batch that runs again.
type throttle struct {
	*base
	supply supply
	wake   func(rate.Key) // tells the sources that there may be a permit

	reservations []reservation // the oldest first
	reserved     map[rate.Key]int
	runs         []*Delivery // that wait, the oldest first
}

// supply is where permits come from.
type supply interface {
	available(rate.Key) int
	take(rate.Key)
	// await has the throttle woken when key may have n, for a delivery of this priority level.
	await(key rate.Key, n, level int)
	// scarce reports whether the limit itself makes key wait, and not just the asking.
	scarce(rate.Key) bool
	step()
}

type reservation struct {
	d     *Delivery
	until time.Time
}

// has reports whether key has a permit that nobody else is to get.
func (t *throttle) has(key rate.Key) bool {
	return t.supply.available(key) > t.reserved[key] && t.waitingRuns(key) == 0
}

func (t *throttle) waitingRuns(key rate.Key) (n int) {
	for _, d := range t.runs {
		if d.rateKey == key {
			n++
		}
	}
	return n
}

// screens reports whether d may run without a permit, as far as the dedup store.
func (t *throttle) screens(d *Delivery) bool {
	return t.Rate.Screen && !d.screened && d.mark.role == ""
}

// await is for a delivery whose key has no permit.
func (t *throttle) await(d *Delivery) {
	if t.waitingRuns(d.rateKey) == 0 { // else the end of their wait wakes it
		t.supply.await(d.rateKey, t.reserved[d.rateKey]+1, t.Sources[d.Channel.Source].Level)
	}
}

func (t *throttle) reserve(d *Delivery) {
	t.reservations = append(t.reservations, reservation{d, t.after(reserveFor)})
	t.reserved[d.rateKey]++
}

// unreserve ends the reservation of d. A suspect has that of a delivery which was set aside.
func (t *throttle) unreserve(d *Delivery) {
	i := slices.IndexFunc(t.reservations, func(r reservation) bool {
		return r.d == d || d.Channel.Suspects && r.d.run.stage == idle && r.d.rateKey == d.rateKey
	})
	if i < 0 {
		return
	}
	t.reservations = slices.Delete(t.reservations, i, i+1)
	if t.reserved[d.rateKey]--; t.reserved[d.rateKey] == 0 {
		delete(t.reserved, d.rateKey)
	}
	t.wake(d.rateKey)
}

// request is for a run whose attempt is to start.
func (t *throttle) request(d *Delivery) {
	// Suspects are fetched whatever their keys are, so those of one key could take every worker.
	crowds := d.Channel.Suspects && t.Rate.Keyed && len(t.runs) >= max(t.Workers/2, 1)
	if t.unreserve(d); d.Screening || crowds && t.supply.available(d.rateKey) == 0 {
		t.do(Action{Kind: Recall, Delivery: d})
		return
	}
	t.runs = append(t.runs, d)
}

// finished is for every run.
func (t *throttle) finished(d *Delivery) {
	if i := slices.Index(t.runs, d); i >= 0 {
		t.runs = slices.Delete(t.runs, i, i+1)
		t.wake(d.rateKey)
	}
	if !d.Channel.Suspects {
		t.unreserve(d)
	}
	d.Screening = false
}

// prepare begins a step. While the intake winds down, no run waits that can go back instead.
func (t *throttle) prepare(windingDown bool) {
	for len(t.reservations) > 0 && !t.now.Before(t.reservations[0].until) {
		t.unreserve(t.reservations[0].d)
	}
	t.supply.step()
	t.runs = slices.DeleteFunc(t.runs, func(d *Delivery) bool {
		switch {
		case t.supply.available(d.rateKey) > 0:
			t.supply.take(d.rateKey)
			t.do(Action{Kind: Permit, Delivery: d})
		case !d.AckedAhead && (windingDown || d.Channel.closed || t.reached(d.arrived.Add(t.ConsumerTimeout/4*3))):
			t.do(Action{Kind: Recall, Delivery: d})
		default:
			t.supply.await(d.rateKey, 1, -1)
			return false
		}
		t.wake(d.rateKey)
		return true
	})
}

// conclude ends a step.
func (t *throttle) conclude() {
	if len(t.reservations) > 0 {
		t.reached(t.reservations[0].until)
	}
	t.supply.step() // for the alarm of what has been awaited since
}
