package routertest

import (
	"slices"
	"time"
)

// task is the goroutine of a parcel or a batch. Only one runs at a time, until it ends or waits.
type task struct {
	waits chan struct{} // it has begun to wait for the clock, the test or another task
	done  chan struct{}
}

func newTask() task { return task{waits: make(chan struct{}, 1), done: make(chan struct{})} }

// await returns once t has ended, or waits.
func (t *task) await() {
	select {
	case <-t.done:
	case <-t.waits:
	}
}

func (t *task) beginWait() {
	select {
	case t.waits <- struct{}{}:
	default:
	}
}

// wait is that of a task for its next turn.
type wait struct {
	task   *task
	over   func() bool // nil if only the turn is missing
	resume func()
}

type waits []*wait

// wake resumes the first task whose wait is over, or returns nil.
func (ws *waits) wake() *task {
	i := slices.IndexFunc(*ws, func(w *wait) bool { return w.over == nil || w.over() })
	if i < 0 {
		return nil
	}
	w := (*ws)[i]
	*ws = without(*ws, i)
	w.resume()
	return w.task
}

// without is slices.Delete, but takes no time for the first element.
func without[T any](s []T, i int) []T {
	if i > 0 {
		return slices.Delete(s, i, i+1)
	}
	clear(s[:1])
	return s[1:]
}

// next sets one task going and returns it, moving the clock up to until if none is ready
// sooner. It returns nil if there is none by then. The count is of the deliveries before it.
func (b *broker) next(until time.Time) (t *task, deliveries int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for {
		deliveries = b.deliveries
		if t = b.nextNow(); t != nil || !b.tick(until) {
			return t, deliveries
		}
	}
}

// nextNow finishes what has begun before it hands out more. A batch that is not
// full comes last, so that it has every message of this moment.
func (b *broker) nextNow() *task {
	for _, f := range b.feeds {
		if t := f.waits.wake(); t != nil {
			return t
		}
		if f.gatherer.full() {
			return f.gatherer.send()
		}
	}
	var first offer
	for _, f := range b.feeds {
		if o := f.offer(); o.item != nil && (first.item == nil || o.before(first)) {
			first = o
		}
	}
	if first.item != nil {
		return first.feed.handOut(first.queue, first.item)
	}
	for _, f := range b.feeds {
		if f.gatherer.due() {
			return f.gatherer.send()
		}
	}
	return nil
}

// offer is a message that a feed would take now.
type offer struct {
	feed  *feed
	queue *queue
	item  *item
}

// before goes by arrival, except that queues which share a limit take turns.
func (o offer) before(other offer) bool {
	if own, theirs := o.feed.throttle, other.feed.throttle; own != nil && theirs != nil && own.limit == theirs.limit {
		if a, b := own.lastTurn(), theirs.lastTurn(); a != b {
			return a < b
		}
	}
	return o.item.arrival < other.item.arrival
}
