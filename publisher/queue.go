package publisher

import "container/list"

// queue is the part of the buffer that waits for one lane, in order. The methods
// in this file are the lane's side of the buffer.
type queue struct {
	wake chan struct{} // holds a token if an entry may have been added

	// Guarded by buffer.mu.
	entries list.List
	trouble error // why the lane cannot open a channel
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

// take returns the first entry, which from then on counts as sent, or nil. It
// leaves a suspect unless that would be alone in flight. The lane must hand the
// entry to settle or putBack.
func (b *buffer) take(q *queue, alone bool) *entry {
	b.mu.Lock()
	defer b.mu.Unlock()
	first := q.entries.Front()
	if first == nil {
		return nil
	}
	e, _ := first.Value.(*entry)
	if e.suspect && !alone {
		return nil
	}
	q.entries.Remove(first)
	e.place, e.inFlight, e.sent = nil, true, true
	return e
}

// settle ends an entry's flight with an outcome. If its caller has been
// answered meanwhile, that answer stands.
func (b *buffer) settle(e *entry, outcome, cause error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	e.inFlight = false
	b.release(e)
	b.answer(e, outcome, cause)
}

// putBack ends an entry's flight without an outcome: it goes first in its queue.
func (b *buffer) putBack(e *entry) {
	b.mu.Lock()
	defer b.mu.Unlock()
	e.inFlight = false
	if e.answered {
		b.release(e)
		return
	}
	e.place = e.queue.entries.PushFront(e)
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
