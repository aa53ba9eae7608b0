package machine

import (
	"iter"
	"time"

	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/router/internal/rate"
)

// Key is what a delivery's order and its rate go by. With an Err it is parked, under Block too.
type Key struct {
	Name string
	Err  error

	RateName string
	Rate     rate.Key
}

// Place is a delivery's part in an [Order]. Its exported fields change only
// between runs.
type Place struct {
	Key  Key
	Past delivery.History // zero until it has failed here, or for an earlier consumer
	Sole bool             // others wait for it, and there is no other key

	line    *line
	next    *Delivery // of the same key
	rank    uint64    // the lowest gets the next worker
	returns int       // to the broker, so far
	since   time.Time // when it began to hold up its key, or zero
	id      string    // in notes; empty until it is needed
	noted   bool      // the note is to say that it runs
	listed  bool      // among those that every note has
	guarded bool      // it is the limitGuard's to park, wherever in its line it is
}

// line is one key's unsettled deliveries. Only the first can run.
type line struct {
	id          lineID
	first, last *Delivery
	length      int
	offered     bool // the first waits for a time, a turn or a worker, or for ever

	// Handlers of this key that run. They outlast its deliveries.
	runs, abandoned int
	abandonedAt     time.Time
}

// lineID tells apart the deliveries that have no key by their number.
type lineID struct {
	key    string
	number uint64
}

// lines has a line for each key that has a delivery or a handler, and for no other.
type lines struct {
	*base
	due func(*Delivery) // is given each first of a line whose time has come

	byKey     map[lineID]*line
	delayed   deliveryHeap
	added     uint64
	abandoned int // handlers, in all
}

func newLines(b *base, due func(*Delivery)) lines {
	earlier := func(a, b *Delivery) bool { return a.notBefore.Before(b.notBefore) }
	return lines{base: b, due: due, byKey: map[lineID]*line{}, delayed: deliveryHeap{before: earlier}}
}

func (l *lines) add(d *Delivery) {
	p := d.Place
	l.rankLast(d)
	id := lineID{key: p.Key.Name}
	if id.key == "" && !l.Order.OneKey {
		id.number = p.rank
	}
	if p.line = l.byKey[id]; p.line == nil {
		p.line = &line{id: id}
		l.byKey[id] = p.line
	}
	if k := p.line; k.first == nil {
		k.first = d
	} else {
		k.last.Place.next = d
	}
	p.line.last = d
	p.line.length++
	l.offer(p.line)
}

func (l *lines) rankLast(d *Delivery) {
	l.added++
	d.Place.rank = l.added
}

func (l *lines) offer(k *line) {
	switch {
	case k.offered || k.runs+k.abandoned > 0:
	case k.first == nil:
		delete(l.byKey, k.id)
	case k.first.Place.guarded:
	case k.first.notBefore.After(l.now):
		k.offered = true
		l.delayed.push(k.first)
	default:
		k.offered = true
		l.due(k.first)
	}
}

// delay offers d, which was due, again after a while.
func (l *lines) delay(d *Delivery, wait time.Duration) {
	d.notBefore, d.Place.line.offered = l.after(wait), false
	l.offer(d.Place.line)
}

// wake offers those whose wait is over.
func (l *lines) wake() {
	for l.delayed.Len() > 0 && l.reached(l.delayed.first().notBefore) {
		l.due(l.delayed.pop())
	}
}

// begin notes that d, which was due, runs.
func (l *lines) begin(d *Delivery) {
	k := d.Place.line
	k.offered, k.runs = false, k.runs+1
	d.Place.Sole = len(l.byKey) == 1 && (k.length > 1 || l.Prefetch == 1)
}

// end notes the end of d's run. Unless it is settled it stays the first.
func (l *lines) end(d *Delivery, settled bool) {
	k := d.Place.line
	if k.runs--; settled && k.first == d {
		if k.first, k.length, d.Place.next = d.Place.next, k.length-1, nil; k.first == nil {
			k.last = nil
		}
	}
	l.offer(k)
}

// remove is for a guarded delivery that has been parked.
func (l *lines) remove(d *Delivery) {
	k := d.Place.line
	var before *Delivery
	link := &k.first
	for *link != d {
		before, link = *link, &(*link).Place.next
	}
	if *link, k.length, d.Place.next = d.Place.next, k.length-1, nil; k.last == d {
		k.last = before
	}
	l.offer(k)
}

// abandon keeps the key of d, which runs, until returned is called.
func (l *lines) abandon(d *Delivery) (returned func()) {
	k := d.Place.line
	k.abandoned, l.abandoned, k.abandonedAt = k.abandoned+1, l.abandoned+1, l.now
	return func() {
		k.abandoned, l.abandoned = k.abandoned-1, l.abandoned-1
		l.offer(k)
	}
}

// clear forgets the deliveries. The keys of handlers that still run stay taken.
func (l *lines) clear() {
	l.delayed.items = nil
	for _, k := range l.byKey {
		for d := k.first; d != nil; {
			d, d.Place.next = d.Place.next, nil // or a handler that runs on would keep them all in memory
		}
		k.first, k.last, k.length, k.offered = nil, nil, 0, false
		l.offer(k)
	}
}

// all yields every delivery, the keys in any order.
func (l *lines) all() iter.Seq[*Delivery] {
	return func(yield func(*Delivery) bool) {
		for _, k := range l.byKey {
			for d := k.first; d != nil; d = d.Place.next {
				if !yield(d) {
					return
				}
			}
		}
	}
}

// stuck reports whether a delivery waits for an abandoned handler.
func (l *lines) stuck() bool {
	if l.abandoned > 0 {
		for _, k := range l.byKey {
			if k.abandoned > 0 && k.first != nil {
				return true
			}
		}
	}
	return false
}

// statuses yields that of each key, in any order.
func (l *lines) statuses(yield func(KeyStatus) bool) {
	for id, k := range l.byKey {
		s := KeyStatus{Key: id.key, Messages: k.length}
		if k.first != nil {
			s.Since = k.first.Place.since
		}
		if s.Since.IsZero() && k.abandoned > 0 {
			s.Since = k.abandonedAt
		}
		if !yield(s) {
			return
		}
	}
}
