package machine

import (
	"cmp"
	"slices"
	"time"
)

// backlog is a work channel's deliveries that wait for a worker.
type backlog struct {
	line      fifo        // in the order in which they start
	nacked    fifo        // they join the line at their notBefore
	pacedTo   time.Time   // and not before this
	twins     []*Delivery // they join it when another run of the same message has ended
	postponed []*Delivery // they join it at their notBefore; only those that cannot be copied
	seen      uint64      // how many repeats had ended when the twins were last let in
	waiters   waiters     // they join it when there is a permit
}

func (b *backlog) len() int {
	return b.line.len() + b.nacked.len() + len(b.twins) + len(b.postponed) + b.waiters.count
}

// delay keeps d out of the line for a while.
func (b *backlog) delay(d *Delivery, c *base) {
	d.notBefore = c.after(c.NackDelay)
	b.nacked.push(d)
}

// nextNacked takes a delivery whose delay is over, or returns nil. However many
// are nacked, about a prefetch of them come back in each delay.
func (b *backlog) nextNacked(c *base) *Delivery {
	if d := b.nacked.head(); d == nil || !c.reached(d.notBefore) || !c.reached(b.pacedTo) {
		return nil
	}
	if earliest := c.after(-c.NackDelay); b.pacedTo.Before(earliest) {
		b.pacedTo = earliest
	}
	b.pacedTo = b.pacedTo.Add(nackGap(c))
	return b.nacked.pop()
}

// recovered notes that a nacked delivery has succeeded. Two more may then skip the
// pace, so that all are soon through when an outage ends.
func (b *backlog) recovered(c *base) { b.pacedTo = b.pacedTo.Add(-2 * nackGap(c)) }

func nackGap(c *base) time.Duration { return c.NackDelay / time.Duration(c.Prefetch) }

// admitPostponed puts those whose wait is over at the end of the line.
func (b *backlog) admitPostponed(c *clock) {
	b.postponed = slices.DeleteFunc(b.postponed, func(d *Delivery) bool {
		due := c.reached(d.notBefore)
		if due {
			b.line.push(d)
		}
		return due
	})
}

// holdBack makes the head of the line a twin, when so many runs had ended.
func (b *backlog) holdBack(ended uint64) {
	if len(b.twins) == 0 {
		b.seen = ended
	}
	b.waiters.pass(b.line.head())
	b.twins = append(b.twins, b.line.pop())
}

// admitTwins puts the twins at the head of the line, to be checked again, if
// another repeat has ended.
func (b *backlog) admitTwins(ended uint64) {
	if b.seen == ended {
		return
	}
	for _, d := range b.twins {
		b.line.insert(d)
	}
	b.twins, b.seen = nil, ended
}

func (b *backlog) all() []*Delivery {
	all := slices.Concat(b.line.all(), b.nacked.all(), b.twins, b.postponed)
	for line := range b.waiters.lines() {
		all = append(all, line...)
	}
	return all
}

// head returns the first of the line, which is given any that has a permit now.
func (b *backlog) head() *Delivery {
	if d := b.waiters.promote(); d != nil {
		b.line.insert(d)
	}
	return b.line.head()
}

func (b *backlog) clear() { *b = backlog{waiters: waiters{throttle: b.waiters.throttle}} }

// takeAll empties the backlog, and returns it in the order of arrival.
func (b *backlog) takeAll() []*Delivery {
	all := b.all()
	b.clear()
	slices.SortFunc(all, func(a, b *Delivery) int { return cmp.Compare(a.tag, b.tag) })
	return all
}

// fifo is a queue that reuses its array.
type fifo struct {
	items []*Delivery
	first int
}

func (f *fifo) len() int         { return len(f.items) - f.first }
func (f *fifo) all() []*Delivery { return f.items[f.first:] }

func (f *fifo) head() *Delivery {
	if f.len() == 0 {
		return nil
	}
	return f.items[f.first]
}

func (f *fifo) push(d *Delivery) {
	if len(f.items) == cap(f.items) && f.first >= f.len() {
		f.items, f.first = slices.Delete(f.items, 0, f.first), 0
	}
	f.items = append(f.items, d)
}

func (f *fifo) pop() *Delivery {
	d := f.items[f.first]
	f.items[f.first] = nil
	f.first++
	return d
}

// insert puts d ahead of the first that arrived after it.
func (f *fifo) insert(d *Delivery) {
	at := f.first
	for at < len(f.items) && f.items[at].tag < d.tag {
		at++
	}
	if at == f.first && at > 0 { // as is usual, and then nothing need move
		f.first--
		f.items[f.first] = d
		return
	}
	f.items = slices.Insert(f.items, at, d)
}
