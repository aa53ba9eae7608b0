package consume

import "sync"

// pool is the workers that a queue's priority levels share. A level that has a
// backlog keeps its claim between messages, so that a lower one cannot slip in.
type pool struct {
	mu     sync.Mutex
	idle   []int   // workers' numbers
	levels []level // highest first
	clock  float64 // the turn of the level that was served last
}

type level struct {
	mail    *mailbox
	wanting bool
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

// join adds a level below the others, before any is served. A weight of zero
// means strict order.
func (p *pool) join(mail *mailbox, weight int) (rank int) {
	l := level{mail: mail}
	if weight > 0 {
		l.stride = 1 / float64(weight)
	}
	p.levels = append(p.levels, l)
	return len(p.levels) - 1
}

// take returns a worker, or 0. Either way the level has a claim until it rests,
// and is rung when its turn comes.
func (p *pool) take(rank int) (worker int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := &p.levels[rank]
	if !l.wanting {
		l.wanting, l.turn = true, max(l.turn, p.clock) // idling earns no credit
	}
	if last := len(p.idle) - 1; last >= 0 && p.next() == l {
		worker, p.idle = p.idle[last], p.idle[:last]
		p.clock, l.turn = l.turn, l.turn+l.stride
	}
	p.ringNext(rank)
	return worker
}

// rest withdraws the level's claim.
func (p *pool) rest(rank int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if l := &p.levels[rank]; l.wanting {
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

func (p *pool) next() (next *level) {
	for i := range p.levels {
		if l := &p.levels[i]; l.wanting && (next == nil || l.turn < next.turn) {
			next = l
		}
	}
	return next
}

// ringNext leaves out the caller, which is awake.
func (p *pool) ringNext(caller int) {
	if next := p.next(); len(p.idle) > 0 && next != nil && next != &p.levels[caller] {
		next.mail.ring()
	}
}
