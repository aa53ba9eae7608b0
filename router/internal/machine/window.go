package machine

import (
	"cmp"
	"time"
)

// Deliveries that stay for long make way for others only up to these limits,
// which cover all that one machine has unanswered.
const (
	maxUnanswered      = 10_000
	maxUnansweredBytes = 256 << 20
)

// starvedAfter is how long a level keeps its backlog while a higher one takes
// every worker. The broker's consumer timeout runs meanwhile, and another replica
// may have a worker.
const starvedAfter = time.Second

// window is the prefetch of a work channel's consumer. A live consumer's cannot
// be changed, so each change replaces the consumer. What the old one was sent
// stays valid, and does not count against the new one's prefetch.
type window struct {
	size       int  // 0 if there is no consumer
	changing   bool // the broker has not replied yet
	generation int  // counts the consumers
	lingering  int  // deliveries of this consumer that will stay for long
	pace       pace

	outrankedAt time.Time // since when a higher level has taken every worker
	yielding    bool      // the backlog is to go back, and no more to come
	starved     bool      // until the level can have a worker
	narrowFor   int       // after that, the prefetch is small for this many deliveries
	narrowTo    int       // under a Rate: how small, unless it is 0
}

// wanted is the size for an intake that is open.
func (w *window) wanted(c *Config, probing bool) int {
	switch {
	case c.SingleActive: // it would lose its place
		return c.Prefetch
	case w.yielding:
		return 0
	case c.Serial: // a quorum queue keeps what comes back in order only if all is taken again
		return c.Prefetch
	case probing:
		return 1
	case w.narrowFor > 0:
		return min(c.Workers, cmp.Or(w.narrowTo, c.Prefetch))
	case w.pace.fast:
		return c.WidePrefetch
	default:
		return c.Prefetch
	}
}

// clogged reports whether lingering deliveries use up half the prefetch, and
// there is room for another consumer's.
func (w *window) clogged(c *Config, l load) bool {
	if w.lingering == 0 || w.lingering*2 < w.size || c.SingleActive {
		return false
	}
	after := l.count + w.size
	return l.count < maxUnanswered && after*(l.bytes/max(l.count, 1))*c.BodyCopies <= maxUnansweredBytes
}

// change replaces the channel's consumer.
func (w *window) change(c *Channel, size int) {
	w.size, w.changing = size, true
	c.request(Action{Kind: Consume, Window: size, Overlap: c.base.traits[c.Source].KeepConsumer}, func(ok bool) {
		if ok {
			w.changing, w.lingering = false, 0
			w.generation++
		}
	})
}

// closed reports whether nothing more can arrive.
func (w *window) closed() bool { return w.size == 0 && !w.changing }

// served notes that a delivery got a worker.
func (w *window) served(b *base, d *Delivery) {
	if w.outrankedAt, w.narrowFor = (time.Time{}), max(w.narrowFor-1, 0); b.WidePrefetch > 0 {
		w.pace.served(b.now, cap(d.Raw.Body), b.WidePrefetch)
	}
}

// watchRank starts to yield once a backlog has been outranked for too long, and
// stops when that has gone back and the level is next for a worker.
func (w *window) watchRank(c *clock, backlog bool, r rank, prefetch int) {
	switch {
	case w.yielding && w.closed() && !backlog && (r == foremost || !w.starved && r != outranked):
		w.yielding, w.starved, w.narrowFor, w.outrankedAt = false, false, prefetch, time.Time{}
	case !backlog || r != outranked:
		w.outrankedAt = time.Time{}
	default:
		if w.outrankedAt = cmp.Or(w.outrankedAt, c.now); c.reached(w.outrankedAt.Add(starvedAfter)) {
			w.yielding, w.starved = true, true
		}
	}
}
