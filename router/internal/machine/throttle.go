package machine

import (
	"slices"
	"time"

	"github.com/millrace-go/millrace/router/internal/rate"
)

// reserveFor is how long a run keeps others from its permit, unless the dedup store is known to be
// slow. It takes longer to get to its handler if that hangs, or if it is a copy of a message that is running.
const reserveFor = 250 * time.Millisecond

// throttle keeps attempts to a [Rate]. A delivery gets a worker only when there is a permit, or
// will be by the time it has passed the dedup store. That permit is reserved for it, and is spent
// as the attempt starts, so a duplicate uses none.
//
// A run that has no reservation by then waits with its worker, and goes before all others.
// That is a retry in place, a suspect, or a member of a batch that runs again.
type throttle struct {
	*base
	runner *runner
	supply supply
	wake   func(rate.Key) // tells the sources that there may be a permit

	lead         lead
	reservations []reservation // the oldest first
	runs         []*Delivery   // that wait, the oldest first

	reserved, waiting keyCounts // of those two
}

// supply is where permits come from.
type supply interface {
	available(rate.Key) int
	take(rate.Key)
	// covers reports whether key is likely to have had n permits after lead.
	covers(key rate.Key, n int, lead time.Duration) bool
	// await has the throttle woken when that may be so, for a delivery of this priority level.
	await(key rate.Key, n int, lead time.Duration, level int)
	// scarce reports whether the limit itself makes key wait, and not just the asking.
	scarce(rate.Key) bool
	step()
}

type reservation struct {
	d     *Delivery
	since time.Time
}

// claim is what has become of a delivery's reservation.
type claim uint8

const (
	unreserved claim = iota
	reserved
	lapsed
)

// keyCounts has no key whose count is 0.
type keyCounts map[rate.Key]int

func (c keyCounts) drop(key rate.Key) {
	if c[key]--; c[key] == 0 {
		delete(c, key)
	}
}

// claims counts the permits of key that runs are to get.
func (t *throttle) claims(key rate.Key) int { return t.reserved[key] + t.waiting[key] }

// has reports whether key has a permit that nobody else is to get.
func (t *throttle) has(key rate.Key) bool {
	return t.supply.covers(key, t.claims(key)+1, t.lead.usual)
}

// screens reports whether d may run without a permit, as far as the dedup store.
func (t *throttle) screens(d *Delivery) bool {
	return t.Rate.Screen && !d.screened && d.mark.role == ""
}

// await is for a delivery whose key has no permit.
func (t *throttle) await(d *Delivery) {
	t.supply.await(d.rateKey, t.claims(d.rateKey)+1, t.lead.usual, t.Sources[d.Channel.Source].Level)
}

func (t *throttle) reserve(d *Delivery) {
	t.unreserve(d) // it has one if it could not be set aside
	d.claim, t.reservations = reserved, append(t.reservations, reservation{d, t.now})
	t.reserved[d.rateKey]++
}

func (t *throttle) unreserve(d *Delivery) {
	if d.claim == reserved {
		i := slices.IndexFunc(t.reservations, func(r reservation) bool { return r.d == d })
		t.reservations = slices.Delete(t.reservations, i, i+1)
		t.reserved.drop(d.rateKey)
		t.wake(d.rateKey)
	}
	d.claim = unreserved
}

// inherit gives a suspect the reservation of a delivery that was set aside.
func (t *throttle) inherit(suspect *Delivery) {
	i := slices.IndexFunc(t.reservations, func(r reservation) bool { return r.d.run.stage == idle && r.d.rateKey == suspect.rateKey })
	if i >= 0 {
		t.unreserve(t.reservations[i].d)
	}
}

// request is for a run whose attempt is to start.
func (t *throttle) request(d *Delivery) {
	// What is acked ahead is not to start on the mere hope of a shared permit.
	if (d.Screening || d.claim != unreserved) && (!d.AckedAhead || !t.Rate.Shared) {
		t.lead.note(t.now.Sub(d.run.started))
	}
	d.crowding = t.crowds(d)
	if t.unreserve(d); d.Channel.Suspects {
		t.inherit(d)
	}
	if d.Screening || d.crowding {
		t.do(Action{Kind: Recall, Delivery: d})
		return
	}
	d.run.waitingSince, t.runs = t.now, append(t.runs, d)
	t.waiting[d.rateKey]++
}

// crowds reports whether d would keep from other keys a worker that it can do without. Suspects are
// fetched whatever their keys are, and while a dedup store hangs, one reservation lapses after another.
func (t *throttle) crowds(d *Delivery) bool {
	if !t.Rate.Keyed || d.AckedAhead {
		return false
	}
	others := t.waiting[d.rateKey]
	needless := d.claim == lapsed && others > 0
	if d.Channel.Suspects {
		needless = len(t.runs) >= max(t.Workers/2, 1) || float64(others) >= t.Rate.PerSecond
	}
	return needless && t.supply.scarce(d.rateKey) && !t.supply.covers(d.rateKey, others+1, t.lead.usual)
}

func (t *throttle) endWait(d *Delivery) {
	d.run.waited, d.run.waitingSince = d.run.waited+t.now.Sub(d.run.waitingSince), time.Time{}
	t.waiting.drop(d.rateKey)
	t.wake(d.rateKey)
}

// finished is for every run.
func (t *throttle) finished(d *Delivery) {
	if !d.run.waitingSince.IsZero() {
		t.runs = slices.DeleteFunc(t.runs, func(other *Delivery) bool { return other == d })
		t.endWait(d)
	}
	t.unreserve(d)
	d.Screening = false
}

// prepare begins a step. While the intake winds down, no run waits that can go back instead.
func (t *throttle) prepare(windingDown bool) {
	for len(t.reservations) > 0 && !t.now.Before(t.firstLapse()) {
		d := t.reservations[0].d
		if d.AckedAhead && d.run.stage != idle { // it could not go back if another took its permit
			t.reserve(d)
			continue
		}
		t.unreserve(d)
		d.claim = lapsed
	}
	t.supply.step()
	// What waits must have the time left to run for as long as any has.
	maxAge := min(max(t.ConsumerTimeout*17/20-t.runner.longest, t.ConsumerTimeout/20), t.ConsumerTimeout/4*3)
	var denied *Delivery // most that wait have one key
	t.runs = slices.DeleteFunc(t.runs, func(d *Delivery) bool {
		known := denied != nil && denied.rateKey == d.rateKey
		switch {
		case !d.AckedAhead && d.Channel.closed: // a permit would be wasted, as the message comes again
			t.do(Action{Kind: Recall, Delivery: d})
		case !known && t.supply.available(d.rateKey) > 0:
			t.supply.take(d.rateKey)
			t.do(Action{Kind: Permit, Delivery: d})
		case !d.AckedAhead && (windingDown || t.reached(d.arrived.Add(maxAge))):
			t.do(Action{Kind: Recall, Delivery: d})
		default:
			if denied = d; !known {
				t.supply.await(d.rateKey, 1, 0, -1)
			}
			return false
		}
		t.endWait(d)
		return true
	})
}

func (t *throttle) firstLapse() time.Time {
	return t.reservations[0].since.Add(max(reserveFor, 2*t.lead.usual))
}

// conclude ends a step.
func (t *throttle) conclude() {
	if len(t.reservations) > 0 {
		t.reached(t.firstLapse())
	}
	t.supply.step() // for the alarm of what has been awaited since
}
