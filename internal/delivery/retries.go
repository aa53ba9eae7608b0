package delivery

import (
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// From when a retry is due: new ones keep out of its queue after a lost connection, and the stall is reported.
	avoidAfter, stalledAfter = 2 * time.Second, 10 * time.Second

	// longestStall is more than two of the broker's waits. A retry that is later than that
	// has gone some other way, by a purge for instance.
	longestStall = 7 * time.Minute

	// evidence is how many retries must be missing, for each consumer, where others may
	// have got them: by chance that happens once in nine million times.
	evidence = 16

	maxAwaited = 1024
)

// Retries notices a retry queue from which nothing comes back to one work queue. AMQP does
// not show what a queue has failed to move on, and a probe would reach the handlers of other
// consumers. So it goes by the retries that this consumer has sent.
//
// Its zero value is ready, and it is safe for concurrent use. A nil one notices nothing.
type Retries struct {
	mu                sync.Mutex
	queues            map[string]*awaited
	joinedAt, backAt  time.Time
	afterLoss, shared bool
}

type awaited struct {
	due     []time.Time // ascending
	others  int         // the most other consumers that were seen meanwhile
	avoided bool
}

// Stall is a retry queue from which nothing has come back.
type Stall struct {
	Queue string
	Late  time.Duration
}

// Joined says that the consumer has a new connection. With shards, a retry may have been sent to another.
func (r *Retries) Joined(now time.Time, sharded bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.joinedAt, r.afterLoss, r.shared = now, !r.joinedAt.IsZero(), sharded
}

// Sent says that a retry queue with this delay took a message, between began and now.
func (r *Retries) Sent(queue string, delay time.Duration, began, now time.Time) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.queues == nil {
		r.queues = map[string]*awaited{}
	}
	if r.queues[queue] == nil {
		r.queues[queue] = &awaited{}
	}
	if a := r.queues[queue]; len(a.due) < maxAwaited && r.backAt.Before(began.Add(delay)) { // or else it may be back already
		a.due = append(a.due, now.Add(delay))
	}
}

// Back says that a message has come from a retry queue.
func (r *Retries) Back(queue string, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.backAt = now
	if a := r.queues[queue]; a != nil && len(a.due) > 0 {
		// The broker's clock for it started before the confirm came.
		a.forget(max(a.dueBy(now), 1))
		a.avoided = false
	}
}

// Avoids reports whether new retries had better keep out of a queue.
func (r *Retries) Avoids(queue string) bool {
	if r == nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.queues[queue] != nil && r.queues[queue].avoided
}

// Look takes the work queue's ready messages and consumers, and whether this is one of those.
func (r *Retries) Look(now time.Time, ready, consumers int, consuming bool) (stalls []Stall) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if consuming {
		consumers--
	}
	for queue, a := range r.queues {
		a.others = max(a.others, consumers)
		a.forget(a.dueBy(now.Add(-longestStall)))
		needed, recent := 1, r.afterLoss && now.Sub(r.joinedAt) < longestStall
		if a.others > 0 || r.shared {
			// Two consumers can take turns so that one gets every retry, so this needs a reason to look.
			if needed = evidence * (a.others + 1); consuming && recent {
				a.forget(a.dueBy(r.joinedAt))
			} else {
				a.forget(a.dueBy(now))
			}
		}
		if len(a.due) < needed {
			a.avoided = false
			continue
		}
		late := min(now.Sub(a.due[needed-1]), now.Sub(r.joinedAt))
		if ready == 0 && (late > stalledAfter || recent && late > avoidAfter) { // or else they may be among the ready ones
			a.avoided = true
		}
		if a.avoided && late > stalledAfter {
			stalls = append(stalls, Stall{queue, now.Sub(a.due[0])})
		}
	}
	slices.SortFunc(stalls, func(a, b Stall) int { return strings.Compare(a.Queue, b.Queue) })
	return stalls
}

// dueBy counts the retries that are due by then.
func (a *awaited) dueBy(then time.Time) int {
	n, _ := slices.BinarySearchFunc(a.due, then, time.Time.Compare)
	return n
}

func (a *awaited) forget(n int) {
	if a.due = a.due[n:]; len(a.due) == 0 {
		*a = awaited{}
	}
}
