package publisher

import (
	"bytes"
	"container/heap"
	"container/list"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

var errNoRoom = errors.New("the buffer had no room for it")

// buffer holds every entry that has no outcome yet, and gives each exactly one.
// Under one lock an entry is either taken for sending or given up, which is why
// an expired message is never sent.
type buffer struct {
	limits  Buffer
	tooOld  error
	trouble func() error // why the broker cannot be reached, if that is known

	mu      sync.Mutex
	pending byDeadline // those that wait for room too
	closed  bool
	onTrial *entry      // the one in flight that is suspected of closing the connection
	timer   *time.Timer // one for all entries, never later than the first deadline
	firesAt time.Time   // zero when the timer is not set
	added   uint64      // counts the entries that were put in a queue

	held, lent usage     // within the limits, and from the reserve
	line       list.List // of the entries that wait for room
	stalled    int       // counts the queues that are
}

func newBuffer(limits Buffer, trouble func() error) *buffer {
	b := &buffer{
		limits:  limits,
		tooOld:  fmt.Errorf("its Buffer.MaxAge of %v has passed", limits.MaxAge),
		trouble: trouble,
	}
	b.timer = time.AfterFunc(time.Hour, b.expire)
	b.timer.Stop()
	return b
}

func (b *buffer) depth() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.pending)
}

// add puts e at the end of q, or else answers it. From then on e is given up
// when ctx ends or its deadline passes.
func (b *buffer) add(ctx context.Context, e *entry, q *queue, wait bool) (added bool) {
	e.size, e.queue = min(e.size, b.limits.Bytes), q
	if !b.track(ctx, e) || !b.findRoom(e, wait) {
		return false
	}
	// The caller may be answered, and reuse its payload, during a stuck write.
	e.publishing.Body = bytes.Clone(e.publishing.Body)

	b.mu.Lock()
	defer b.mu.Unlock()
	if e.answered {
		return false
	}
	if e.async && e.unwatch != nil {
		e.unwatch()
	}
	b.push(q.of(e), e)
	return true
}

func (b *buffer) track(ctx context.Context, e *entry) bool {
	switch {
	case ctx.Err() != nil:
		e.resolve(ErrExpired, contextError(ctx))
		return false
	case time.Until(e.deadline) <= 0:
		e.resolve(ErrExpired, because(e.tooLate, b.trouble()))
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		e.resolve(ErrClosed, nil)
		return false
	}
	heap.Push(&b.pending, e)
	b.fireBy(e.deadline)
	if ctx.Done() != nil {
		e.unwatch = context.AfterFunc(ctx, func() {
			cause := contextError(ctx)
			b.mu.Lock()
			defer b.mu.Unlock()
			b.giveUp(e, cause)
		})
	}
	return true
}

// contextError matches both ctx's error and any cause that it was given.
func contextError(ctx context.Context) error {
	err, cause := ctx.Err(), context.Cause(ctx)
	if errors.Is(cause, err) {
		return cause
	}
	return because(err, cause)
}

// unanswered returns the results that are still to come.
func (b *buffer) unanswered() []*Result {
	b.mu.Lock()
	defer b.mu.Unlock()
	results := make([]*Result, len(b.pending))
	for i, e := range b.pending {
		results[i] = e.result
	}
	return results
}

func (b *buffer) refuseNew() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
}

// abort gives up every entry, and counts them.
func (b *buffer) abort() (unsent, unconfirmed int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.timer.Stop()
	for len(b.pending) > 0 {
		e := b.pending[0]
		if e.sent {
			unconfirmed++
		} else {
			unsent++
		}
		b.giveUp(e, ErrClosed)
	}
	return unsent, unconfirmed
}

func (b *buffer) expire() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.firesAt = time.Time{}
	for now := time.Now(); len(b.pending) > 0; {
		e := b.pending[0]
		if e.deadline.After(now) {
			b.fireBy(e.deadline)
			return
		}
		b.giveUp(e, e.tooLate)
	}
}

// The methods below need b.mu.

func (b *buffer) fireBy(deadline time.Time) {
	if b.firesAt.IsZero() || deadline.Before(b.firesAt) {
		b.firesAt = deadline
		b.timer.Reset(time.Until(deadline))
	}
}

func (b *buffer) giveUp(e *entry, cause error) {
	outcome, trouble := ErrExpired, b.trouble()
	if e.sent {
		outcome = ErrUnknown
	}
	if trouble == nil {
		trouble = e.queue.of(e).why()
	}
	if e.inLine != nil {
		cause = because(cause, errNoRoom)
	}
	b.answer(e, outcome, because(cause, trouble))
}

// answer gives e its outcome, unless it has one.
func (b *buffer) answer(e *entry, outcome, cause error) {
	if e.answered {
		return
	}
	e.answered = true
	heap.Remove(&b.pending, e.heapIndex)
	if e.place != nil {
		e.queue.entries.Remove(e.place)
		e.place = nil
	}
	if e.unwatch != nil {
		e.unwatch()
	}
	b.release(e)
	e.resolve(outcome, cause)
}
