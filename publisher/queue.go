package publisher

import (
	"container/list"
	"errors"
)

var errStalled = errors.New("a queue is neither confirming nor refusing messages for this destination")

// queue is the part of the buffer that waits for one lane, in order. The methods
// in this file are the lane's side of the buffer.
type queue struct {
	wake chan struct{} // holds a token if an entry may have been added
	home *queue        // itself, unless it is a side lane's

	// Guarded by buffer.mu.
	entries list.List
	trouble error // why the lane cannot open a channel
	stalled bool
	loan    *usage            // what its entries have of the reserve
	aside   map[target]*queue // where entries go instead
}

// of returns the queue that takes e in q's place, or else q. It needs buffer.mu.
func (q *queue) of(e *entry) *queue {
	if len(q.aside) > 0 {
		if side := q.aside[e.target()]; side != nil {
			return side
		}
	}
	return q
}

// why says what holds up q's entries, if that is known. It needs buffer.mu.
func (q *queue) why() error {
	if q.trouble == nil && q.stalled {
		return errStalled
	}
	return q.trouble
}

// push needs b.mu.
func (b *buffer) push(q *queue, e *entry) {
	b.added++
	e.queue, e.number, e.place = q, b.added, q.entries.PushBack(e)
	q.signal()
}

// newest is the number of the last entry that was put in a queue.
func (b *buffer) newest() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.added
}

// holds reports whether an entry that waits in q matches.
func (b *buffer) holds(q *queue, match func(*entry) bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	for place := q.entries.Front(); place != nil; place = place.Next() {
		if e, _ := place.Value.(*entry); match(e) {
			return true
		}
	}
	return false
}

func (q *queue) signal() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (b *buffer) isEmpty(q *queue) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return q.entries.Len() == 0
}

func (b *buffer) setTrouble(q *queue, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	q.trouble = err
}

// take returns the first entry, which from then on counts as sent. The lane must
// hand it to settle or putBack. If that entry may not go yet, take reports it held.
func (b *buffer) take(q *queue, admits func(*entry) bool) (_ *entry, held bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	first := q.entries.Front()
	if first == nil {
		return nil, false
	}
	e, _ := first.Value.(*entry)
	if !admits(e) {
		return nil, true
	}
	if e.suspicion == closedConnection {
		if b.onTrial != nil {
			return nil, true
		}
		b.onTrial = e
	}
	q.entries.Remove(first)
	e.place, e.inFlight, e.sent, e.lastWaiting = nil, true, true, b.added
	return e, false
}

// land ends an entry's flight. It needs b.mu.
func (b *buffer) land(e *entry) {
	e.inFlight = false
	if b.onTrial == e {
		b.onTrial = nil
	}
}

// settle ends an entry's flight with an outcome. If its caller has been
// answered meanwhile, that answer stands.
func (b *buffer) settle(e *entry, outcome, cause error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.land(e)
	b.release(e)
	b.answer(e, outcome, cause)
}

// putBack ends an entry's flight without an outcome: it goes first in its queue.
func (b *buffer) putBack(e *entry) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pushFront(e.queue, e)
}

// handOver is putBack into another lane's queue.
func (b *buffer) handOver(e *entry, to *queue) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pushFront(to.of(e), e)
	e.queue.signal()
}

// pushFront needs b.mu.
func (b *buffer) pushFront(q *queue, e *entry) {
	b.land(e)
	if e.answered {
		b.release(e)
		return
	}
	e.queue, e.place = q, q.entries.PushFront(e)
}

// failWaiting answers the entries in q that match.
func (b *buffer) failWaiting(q *queue, match func(*entry) bool, outcome, cause error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for place := q.entries.Front(); place != nil; {
		e, _ := place.Value.(*entry)
		place = place.Next()
		if match(e) {
			b.answer(e, outcome, cause)
		}
	}
}
