package machine

import (
	"iter"

	"github.com/millrace-go/millrace/router/internal/rate"
)

// waiters are a source's deliveries that wait for a permit, in a line for each key, so
// that those of other keys can pass. They have no worker, and their runs have not begun.
type waiters struct {
	throttle *throttle // nil without a Rate

	byKey    map[rate.Key]*waitingLine
	count    int
	due      []*waitingLine // those for which there may be a permit
	promoted *Delivery      // it is back among those that wait for a worker, but has none yet
}

type waitingLine struct {
	deliveryHeap
	key rate.Key
	due bool
}

// admits reports whether d may have a worker: with a permit, or to be screened.
func (w *waiters) admits(d *Delivery) bool {
	return w.throttle == nil || w.hasPermit(d) || w.throttle.screens(d)
}

func (w *waiters) hasPermit(d *Delivery) bool {
	return (d == w.promoted || w.byKey[d.rateKey] == nil) && w.throttle.has(d.rateKey)
}

// serve is for a delivery that it admits, and that gets a worker.
func (w *waiters) serve(d *Delivery) {
	if w.throttle == nil {
		return
	}
	if d.Screening = !w.hasPermit(d); d.Screening {
		d.screened = true
	} else {
		w.throttle.reserve(d)
	}
	w.pass(d)
}

// pass is for a delivery that no longer waits for a worker, for any reason.
func (w *waiters) pass(d *Delivery) {
	if d == w.promoted {
		w.promoted = nil
	}
}

// add is for a delivery that it does not admit. It returns how many of that key wait.
func (w *waiters) add(d *Delivery) int {
	w.pass(d)
	line := w.byKey[d.rateKey]
	if line == nil {
		if w.byKey == nil {
			w.byKey = map[rate.Key]*waitingLine{}
		}
		line = &waitingLine{key: d.rateKey, deliveryHeap: deliveryHeap{before: arrivedBefore}}
		w.byKey[line.key] = line
		w.throttle.await(d)
	}
	line.push(d)
	w.count++
	return line.Len()
}

func arrivedBefore(a, b *Delivery) bool { return a.tag < b.tag }

// wake notes that there may be a permit for key.
func (w *waiters) wake(key rate.Key) {
	if line := w.byKey[key]; line != nil && !line.due {
		line.due, w.due = true, append(w.due, line)
	}
}

// promote takes out a delivery for which there is a permit, or returns nil. The keys take turns.
func (w *waiters) promote() *Delivery {
	for w.promoted == nil && len(w.due) > 0 {
		line := w.due[0]
		line.due, w.due[0], w.due = false, nil, w.due[1:]
		if !w.throttle.has(line.key) {
			w.throttle.await(line.first())
			continue
		}
		if w.promoted, w.count = line.pop(), w.count-1; line.Len() == 0 {
			delete(w.byKey, line.key)
		}
		w.wake(line.key)
		return w.promoted
	}
	return nil
}

// of returns those of one key, in any order.
func (w *waiters) of(key rate.Key) []*Delivery {
	if line := w.byKey[key]; line != nil {
		return line.items
	}
	return nil
}

// lines yields those of each key, the oldest at the front.
func (w *waiters) lines() iter.Seq[[]*Delivery] {
	return func(yield func([]*Delivery) bool) {
		for _, line := range w.byKey {
			if !yield(line.items) {
				return
			}
		}
	}
}

func (w *waiters) clear() { *w = waiters{throttle: w.throttle} }
