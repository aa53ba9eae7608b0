package deadletter

import (
	"context"
	"crypto/rand"
	"sync/atomic"
	"time"
)

// maxOfferAge is how old a snapshot may be when a pass begins, for that pass to offer it.
const maxOfferAge = time.Minute

// turn is what a pass shows to other readers while it has the lock.
type turn struct {
	id             string
	holder         Holder // without its counts
	total, removed atomic.Int64

	offered *contents // nil if there is no recent snapshot

	stop func() (declared map[string]bool)

	// refs has the chosen letters by delivery tag, while a snapshot might show them.
	// Only the pass uses it.
	refs map[uint64]string
}

func (t *turn) note() *note {
	n := &note{Holder: t.holder, Turn: t.id}
	n.Total, n.Removed = int(t.total.Load()), int(t.removed.Load())
	return n
}

// beginTurn follows the taking of the lock.
func (p *pass) beginTurn(total int, offer bool) {
	t := &p.turn
	t.id, t.holder = rand.Text(), Holder{Who: p.reader(p.ctx), Doing: p.doing, Since: time.Now()}
	t.total.Store(int64(total))
	if c := p.cache().fresh(maxOfferAge); offer && c != nil && !c.tooLarge {
		t.offered = c
	}
	p.cache().hold(t)

	// A cancelled pass keeps the lock until it has handed everything back.
	ctx, cancel := context.WithCancel(context.WithoutCancel(p.ctx))
	conn, done := p.conn, make(chan struct{})
	a := &announcer{queue: p.Queue, turn: t, piece: maxPiece, held: func() bool { return !conn.IsClosed() }, declared: map[string]bool{}}
	go func() {
		defer close(done)
		a.run(ctx)
	}()
	t.stop = func() map[string]bool {
		cancel()
		<-done
		return a.declared
	}
}

// endTurn returns the queues that the turn has declared.
func (p *pass) endTurn() (declared map[string]bool) {
	if p.Removed > 0 && p.conn.IsClosed() { // the last acks may be lost, and their letters back
		p.cache().forget()
	}
	if p.turn.stop == nil {
		return nil
	}
	p.cache().release(&p.turn)
	return p.turn.stop()
}

// chose is called for each letter that the filter chose, before it is visited.
func (p *pass) chose(l *Letter) {
	t := &p.turn
	t.total.Store(int64(p.Total))
	if p.doing == "reading" || t.offered == nil && p.cache().last() == nil {
		return
	}
	if t.refs == nil {
		t.refs = map[uint64]string{}
	}
	t.refs[l.raw.DeliveryTag] = l.Ref
}

// removed is called once a chosen letter has been replayed or deleted.
func (p *pass) removed(tag uint64) {
	t := &p.turn
	t.removed.Add(1)
	ref, known := t.refs[tag]
	if !known {
		p.cache().forget()
		return
	}
	delete(t.refs, tag)
	if latest := p.cache().remove(ref); t.offered != nil && t.offered != latest {
		t.offered.remove(ref)
	}
}
