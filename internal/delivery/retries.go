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

	// brokerWindow is how many messages the broker moves on at a time, from one queue.
	brokerWindow = 32

	maxAwaited, maxID = 1024, 64
)

// Retries notices a retry queue whose messages do not come back to one work queue. AMQP does
// not show what a queue has failed to move on, and a probe would reach the handlers of other
// consumers. So it goes by the retries that this consumer has sent.
//
// Its zero value is ready, and it is safe for concurrent use. A nil one notices nothing.
type Retries struct {
	mu                 sync.Mutex
	queues             map[string]*awaited
	joinedAt, backAt   time.Time
	afterLoss, sharded bool
	others             int // the most other consumers that have been seen lately
	othersAt           time.Time
}

type awaited struct {
	retries []retry // by when they are due
	backAt  time.Time

	avoided, reported bool
}

type retry struct {
	id  string
	due time.Time
}

// Stall is a retry queue from which retries have not come back.
type Stall struct {
	Queue string
	Late  time.Duration
}

// Joined says that the consumer has a new connection. With shards, a retry may have been sent to another.
func (r *Retries) Joined(now time.Time, sharded bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.joinedAt, r.afterLoss, r.sharded = now, !r.joinedAt.IsZero(), sharded
}

// Sent says that a retry queue with this delay took a message, between began and now.
func (r *Retries) Sent(queue, id string, delay time.Duration, began, now time.Time) {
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
	if a := r.queues[queue]; len(a.retries) < maxAwaited && r.backAt.Before(began.Add(delay)) { // or else it may be back already
		a.retries = append(a.retries, retry{strings.Clone(id[:min(len(id), maxID)]), now.Add(delay)})
	}
}

// Back says that a message has come from a retry queue.
func (r *Retries) Back(queue, id string, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	a := r.queues[queue]
	if r.backAt = now; a == nil {
		return
	}
	a.backAt = now
	if i := slices.IndexFunc(a.retries, func(r retry) bool { return r.id == id[:min(len(id), maxID)] }); i >= 0 {
		copy(a.retries[1:], a.retries[:i]) // mostly it is the first
		a.retries, a.avoided, a.reported = a.retries[1:], false, a.reported && i > 0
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
	if consumers >= r.others || now.Sub(r.othersAt) > longestStall {
		r.others, r.othersAt = consumers, now
	}
	recent := r.afterLoss && now.Sub(r.joinedAt) < longestStall
	for queue, a := range r.queues {
		needed := r.sift(a, now, recent && consuming)
		if len(a.retries) < needed {
			a.avoided, a.reported = false, false
			continue
		}
		overdue := func(i int, by time.Duration) bool {
			// With messages ready, it may be among them.
			return ready == 0 && i >= 0 && i < len(a.retries) && min(now.Sub(a.retries[i].due), now.Sub(r.joinedAt)) > by
		}
		patience := stalledAfter
		if recent {
			patience = avoidAfter
		}
		// The queue is blocked if its window is full, or nothing has passed a retry that is missing.
		unpassed := slices.IndexFunc(a.retries[needed-1:], func(one retry) bool { return one.due.After(a.backAt) })
		a.avoided = a.avoided || overdue(max(needed, brokerWindow)-1, patience) || unpassed >= 0 && overdue(needed-1+unpassed, patience)
		if a.reported = a.reported || overdue(needed-1, stalledAfter); a.reported {
			stalls = append(stalls, Stall{queue, now.Sub(a.retries[0].due)})
		}
	}
	slices.SortFunc(stalls, func(a, b Stall) int { return strings.Compare(a.Queue, b.Queue) })
	return stalls
}

// sift forgets the retries whose absence has another explanation, and returns how many
// must be missing. A stall that does not fill the window lets later ones pass.
func (r *Retries) sift(a *awaited, now time.Time, afterLoss bool) (needed int) {
	shared := r.others > 0 || r.sharded
	a.retries = slices.DeleteFunc(a.retries, func(one retry) bool {
		switch passed := one.due.Before(a.backAt); {
		case one.due.After(now):
			return false
		case now.Sub(one.due) > longestStall:
			return true
		case shared:
			// Two consumers can take turns so that one gets every retry, so this needs a reason to look.
			return !afterLoss || passed || one.due.Before(r.joinedAt)
		default:
			return passed && (!afterLoss || one.due.After(r.joinedAt))
		}
	})
	if shared {
		return evidence * (r.others + 1)
	}
	return 1
}
