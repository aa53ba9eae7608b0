package publisher

// The methods in this file share out the buffer's room. Callers wait for it in turn.
//
// One destination may fill the buffer, and then stall. Its messages have been accepted
// and cannot be thrown out, so others then borrow from a reserve beyond the limits.

// reserveShare is the size of the reserve, as a divisor of the limits.
const reserveShare = 4

// leastReserve gives a tiny buffer a reserve for more than one destination.
const leastReserve = 4

// usage is an amount of room.
type usage struct {
	messages int
	bytes    int64
}

func (u *usage) add(e *entry)    { u.messages, u.bytes = u.messages+1, u.bytes+e.size }
func (u *usage) remove(e *entry) { u.messages, u.bytes = u.messages-1, u.bytes-e.size }

// findRoom reports whether e has room. If it may wait, it does until it is answered.
func (b *buffer) findRoom(e *entry, wait bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case e.answered:
		return false
	case b.line.Len() == 0 && b.occupy(e), b.borrow(e):
		return true
	case !wait:
		b.answer(e, ErrBufferFull, b.trouble())
		return false
	}
	e.inLine, e.called = b.line.PushBack(e), make(chan struct{})
	b.mu.Unlock()
	<-e.called
	b.mu.Lock()
	return e.hasRoom
}

// setStalled says whether q's destinations hold room that they are not about to give back.
func (b *buffer) setStalled(q *queue, stalled bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.markStalled(q, stalled)
	b.callNext()
}

// The methods below need b.mu.

func (b *buffer) markStalled(q *queue, stalled bool) {
	switch {
	case stalled && !q.stalled:
		b.stalled++
	case q.stalled && !stalled:
		b.stalled--
	}
	q.stalled = stalled
}

func (b *buffer) occupy(e *entry) bool {
	if e.hasRoom = b.held.messages < b.limits.Messages && b.held.bytes+e.size <= b.limits.Bytes; e.hasRoom {
		b.held.add(e)
	}
	return e.hasRoom
}

// borrow lends a queue at most half as much as is left, since it may be the next to stall.
func (b *buffer) borrow(e *entry) bool {
	if b.stalled == 0 {
		return false
	}
	q := e.queue.of(e)
	messages := max(b.limits.Messages/reserveShare, leastReserve) - b.lent.messages
	bytes := b.limits.Bytes/reserveShare - b.lent.bytes
	if q.loan == nil {
		q.loan = &usage{}
	}
	// The first may be larger than what is left, as a message may be larger than the buffer.
	first := q.loan.messages == 0 && bytes >= 0
	if q.stalled || 2*q.loan.messages >= messages || !first && 2*(q.loan.bytes+e.size) > bytes {
		return false
	}
	e.hasRoom, e.loan = true, q.loan
	e.loan.add(e)
	b.lent.add(e)
	return true
}

// release frees the room of an answered entry. One in flight keeps it, as its
// lane still holds the memory.
func (b *buffer) release(e *entry) {
	switch {
	case e.inLine != nil:
		b.leaveLine(e)
	case !e.hasRoom || e.inFlight:
		return
	case e.loan != nil:
		e.loan.remove(e)
		b.lent.remove(e)
	default:
		b.held.remove(e)
	}
	e.hasRoom = false
	b.callNext()
}

// callNext gives room to those in line. Only one that borrows may pass another.
func (b *buffer) callNext() {
	for place := b.line.Front(); place != nil; {
		e, _ := place.Value.(*entry)
		first := place == b.line.Front()
		if place = place.Next(); first && b.occupy(e) || b.borrow(e) {
			b.leaveLine(e)
		} else if b.stalled == 0 {
			return
		}
	}
}

func (b *buffer) leaveLine(e *entry) {
	b.line.Remove(e.inLine)
	e.inLine = nil
	close(e.called)
}
