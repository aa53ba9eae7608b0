package deadletter

import (
	"context"
	"errors"
	"time"

	"github.com/millrace-go/millrace/internal/link"
)

const (
	// longPass is one that readers should not have to wait for.
	longPass = 2 * time.Second

	// lookAheadAge is how old a snapshot may be to serve a paced replay that begins.
	lookAheadAge = 5 * time.Second
)

// errSettled ends a look that has its answer without reading the queue.
var errSettled = errors.New("deadletter: no pass is needed")

type lookKey struct{}

// look is a pass that takes a snapshot. The lock finds it in the pass's context.
type look struct {
	borrows bool // whether it may settle for another snapshot, in place of waiting
	least   int  // the fewest letters that are worth a pass

	found part
}

func (q *Queue) lookOrBorrow(ctx context.Context) part {
	noneWillCome := func(w *wait) bool { return w.note.Total > maxLetters && w.behindLongReplay() }
	return (&look{borrows: true}).run(context.WithValue(ctx, hasteKey{}, haste(noneWillCome)), q)
}

// lookAhead takes the snapshot that others are given during a paced replay, which
// itself takes letters only as it needs them. Its only error is [ErrBusy]: the
// replay meets any other fault itself.
func (q *Queue) lookAhead(ctx context.Context, f Filter, rate float64) error {
	least := int(min(rate*longPass.Seconds(), maxLetters+1))
	if rate <= 0 || f.Limit > 0 && f.Limit < least || len(f.Refs) > 0 && len(f.Refs) < least {
		return nil
	}
	shards := q.shards()
	if q.shard != "" {
		shards = []*Queue{q}
	}
	for _, shard := range shards {
		if shard.cache().fresh(lookAheadAge) != nil {
			continue
		}
		silent := *shard
		silent.config.OnProgress = nil
		if p := (&look{least: max(least, 1)}).run(ctx, &silent); errors.Is(p.err, ErrBusy) || errors.Is(p.err, ErrVanished) {
			return p.err
		}
	}
	return nil
}

func (l *look) run(ctx context.Context, q *Queue) part {
	cache := q.cache()
	var read *contents
	pass, err := q.runOn(context.WithValue(ctx, lookKey{}, l), "reading", Filter{}, func(p *pass) error {
		version, b := cache.version(), newBuilder(time.Now())
		if err := p.each(b.add); err != nil && !errors.Is(err, errTooLarge) {
			return err
		}
		// Kept while the lock is held, it misses no removal by the next pass.
		read = b.done()
		read.otherReaders = p.OtherReaders
		cache.keep(read, version)
		return nil
	})
	switch {
	case errors.Is(err, errSettled):
		return l.found
	case read == nil:
		return part{err: err}
	case err != nil || pass.OtherReaders: // it may not be the queue as it is
		cache.discard(read)
	default:
		read.settled.Store(true)
	}
	return part{contents: read, vanished: pass.Vanished, err: err}
}

// admit saves a pass whose snapshot nobody would use.
func (l *look) admit(total int) error {
	if total > maxLetters {
		l.found.contents = &contents{taken: time.Now(), tooLarge: true}
	}
	if total > maxLetters || total < l.least {
		return errSettled
	}
	return nil
}

// settle reports whether the look can do without the lock for which it waits.
func (l *look) settle(w *wait) bool {
	if !l.borrows {
		return false
	}
	p, holder := w.pass, w.note.Holder
	var c *contents
	if w.note.Snapshot != "" {
		c = p.borrow(p.ctx, p.conn, &w.note)
	}
	if c == nil && w.hopeless() {
		c = p.cache().last()
	}
	if c == nil || c.tooLarge {
		return false
	}
	l.found = part{contents: c, holder: &holder}
	return true
}

// hopeless reports whether an old snapshot is better than waiting on.
func (w *wait) hopeless() bool {
	waited, holder := time.Since(w.began), w.note.Holder
	switch {
	case w.over(), w.local && holder.Doing != "reading": // its removals show in the old one
		return true
	case w.note.Snapshot != "": // another reader has it for the moment
		return waited > 2*longPass
	}
	return waited > longPass || holder.Who != "" && time.Since(holder.Since) > longPass
}

// borrow returns the snapshot that a note names, or nil if it is not to be had just now.
func (q *Queue) borrow(ctx context.Context, conn *link.Conn, n *note) *contents {
	cache := q.cache()
	version, c := cache.version(), cache.last()
	if c == nil || c.id != n.Snapshot {
		packed, err := fetchPieces(ctx, conn, q.sharedName(), n.Snapshot)
		if err == nil {
			c, err = q.decode(packed)
		}
		if err != nil {
			q.config.Logger.Debug("millrace: the holder's snapshot cannot be read", "queue", q.name, "error", err)
			return nil
		}
		c.id, c.borrowed = n.Snapshot, true
		defer cache.keep(c, version)
	}
	c.setGone(n.Gone)
	return c
}
