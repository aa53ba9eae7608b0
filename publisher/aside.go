package publisher

import (
	"context"
	"maps"
	"slices"
	"time"
)

// A destination that neither confirms nor refuses would hold up all that share its
// lane, and so would one whose messages wait to be sent again. It is set aside: a side
// lane takes over its messages, and their channel, until it has recovered.

const (
	// maxSideLanes bounds those of one lane.
	maxSideLanes = 32
	// maxSideKeys bounds them for a named exchange, all of whose keys may lead to the same queue.
	maxSideKeys = 8
	// orderPatience is how long an exchange's keys wait for one another, where a caller
	// could see them pass. Most elections take less.
	orderPatience = 3 * time.Second
	// recoverAfter is how long a busy side lane must have gone without a fault to end.
	recoverAfter = 2 * stallAfter
)

// target is a destination, as far as the publisher can tell which queues it leads to.
type target struct{ exchange, key string }

func (e *entry) target() target {
	if e.delayed != nil {
		return target{exchange: e.exchange} // the key plays no part in the ladder
	}
	return target{e.exchange, e.key}
}

// fansOut reports whether several queues may get e, and one queue several keys.
func (e *entry) fansOut() bool { return e.exchange != "" && e.delayed == nil }

// leads reports whether e's caller may have sent more after it, for the same queue by another key.
func (e *entry) leads() bool { return e.fansOut() && (e.async || e.mixed) }

func targetsOf(flights []flight) map[target]bool {
	targets := map[target]bool{}
	for _, f := range flights {
		targets[f.target()] = true
	}
	return targets
}

// canSetAside reports whether that would free other destinations, and is within the bounds.
func (l *lane) canSetAside(flights []flight) bool {
	bound := maxSideLanes
	if flights[0].fansOut() {
		bound = min(maxSideKeys, max(l.conn.ChannelMax()/4, 1))
	}
	own, sides := l.buffer.sides(&l.queue)
	return sides < bound && (l.home == l || own > len(targetsOf(flights)))
}

// keepsOrder reports whether setting the flights aside could break a caller's order.
func (l *lane) keepsOrder(flights []flight) bool {
	targets := targetsOf(flights)
	return slices.ContainsFunc(flights, func(f flight) bool { return f.leads() }) ||
		l.buffer.holds(&l.queue, func(e *entry) bool { return e.leads() && targets[e.target()] })
}

func (l *lane) orderPatience() time.Duration { return min(orderPatience, l.buffer.limits.MaxAge/4) }

// setAside starts a side lane for the flights' destinations. That goes on with ch, which
// has them in flight, or else sends them again after a rest.
func (l *lane) setAside(ctx context.Context, flights []flight, ch *channel, rest time.Duration) {
	side := l.beside()
	side.conn, side.reconnected, side.faultAt, side.stalled = l.conn, l.reconnected, time.Now(), true
	l.stalled = false
	l.buffer.divert(&l.queue, &side.queue, flights)
	l.workers.Go(func() {
		if ch != nil {
			side.drive(ctx, ch)
		}
		side.rest(ctx, rest)
		side.run(ctx)
	})
}

// sides counts the destinations that have been diverted to q, and the side queues of its home.
func (b *buffer) sides(q *queue) (own, sides int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	seen := map[*queue]bool{}
	for _, side := range q.home.aside {
		if seen[side] = true; side == q {
			own++
		}
	}
	return own, len(seen)
}

// divert gives side the flights, and all that waits or comes for their destinations.
func (b *buffer) divert(from, side *queue, flights []flight) {
	b.mu.Lock()
	defer b.mu.Unlock()
	home := from.home
	if home.aside == nil {
		home.aside = map[target]*queue{}
	}
	for _, f := range flights {
		if home.aside[f.target()] = side; f.inFlight {
			f.queue = side
		}
	}
	for place := from.entries.Front(); place != nil; {
		e, _ := place.Value.(*entry)
		if place = place.Next(); home.of(e) == side {
			from.entries.Remove(e.place)
			e.queue, e.place = side, side.entries.PushBack(e)
		}
	}
	side.loan, from.loan = from.loan, nil
	b.markStalled(side, true)
	b.markStalled(from, false)
	b.callNext()
}

// rejoin ends a side queue that has nothing in flight. What waits in it goes back to
// its place among the home's entries.
func (b *buffer) rejoin(side *queue) {
	b.mu.Lock()
	defer b.mu.Unlock()
	home := side.home
	maps.DeleteFunc(home.aside, func(_ target, q *queue) bool { return q == side })
	later := home.entries.Front()
	for place := side.entries.Front(); place != nil; place = place.Next() {
		e, _ := place.Value.(*entry)
		for ; later != nil; later = later.Next() {
			if other, _ := later.Value.(*entry); other.number > e.number {
				break
			}
		}
		if e.queue = home; later == nil {
			e.place = home.entries.PushBack(e)
		} else {
			e.place = home.entries.InsertBefore(e, later)
		}
	}
	b.markStalled(side, false)
	b.callNext()
	home.signal()
}
