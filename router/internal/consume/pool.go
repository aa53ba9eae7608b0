package consume

import "sync"

// pool is the workers that a queue's priority levels share. A level that has a
// backlog keeps its claim between messages, so that a lower one cannot slip in.
type pool struct {
	mu     sync.Mutex
	idle   []int   // workers' numbers
	claims []claim // highest level first
	served uint64
	clock  float64 // the turn of the level that was served last
}

// claim is one consumer's. Those of a level, on several shards, take turns.
type claim struct {
	*level
	mail    *mailbox
	wanting bool
	served  uint64 // when it last was
}

type level struct {
	// With weights, the level whose turn is earliest goes next, and its turn
	// then moves on by its stride. Without, both are zero.
	turn, stride float64
}

func newPool(workers int) *pool {
	p := &pool{}
	for worker := workers; worker > 0; worker-- {
		p.idle = append(p.idle, worker)
	}
	return p
}

// newLevel takes a weight of zero for strict order.
func newLevel(weight int) *level {
	if weight == 0 {
		return &level{}
	}
	return &level{stride: 1 / float64(weight)}
}

// join adds a consumer below the others, before any is served.
func (p *pool) join(mail *mailbox, l *level) (rank int) {
	p.claims = append(p.claims, claim{level: l, mail: mail})
	return len(p.claims) - 1
}

// take returns a worker, or 0. Either way the level has a claim until it rests,
// and is rung when its turn comes.
func (p *pool) take(rank int) (worker int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := &p.claims[rank]
	if !l.wanting {
		l.wanting, l.turn = true, max(l.turn, p.clock) // idling earns no credit
	}
	if last := len(p.idle) - 1; last >= 0 && p.next() == l {
		worker, p.idle = p.idle[last], p.idle[:last]
		p.served++
		p.clock, l.turn, l.served = l.turn, l.turn+l.stride, p.served
	}
	p.ringNext(rank)
	return worker
}

// rest withdraws the level's claim.
func (p *pool) rest(rank int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if l := &p.claims[rank]; l.wanting {
		l.wanting = false
		p.ringNext(rank)
	}
}

func (p *pool) give(rank, worker int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = append(p.idle, worker)
	p.ringNext(rank)
}

func (p *pool) spare() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.idle)
}

func (p *pool) next() (next *claim) {
	for i := range p.claims {
		if l := &p.claims[i]; l.wanting && (next == nil || l.turn < next.turn || l.level == next.level && l.served < next.served) {
			next = l
		}
	}
	return next
}

// ringNext leaves out the caller, which is awake.
func (p *pool) ringNext(caller int) {
	if next := p.next(); len(p.idle) > 0 && next != nil && next != &p.claims[caller] {
		next.mail.ring()
	}
}
