package deadletter

import (
	"context"
	"sync"
	"time"
)

// keepFor is how long a Queue keeps a snapshot in memory.
const keepFor = 5 * time.Minute

// snapshots is what the calls of one Queue share. Its zero value is ready.
type snapshots struct {
	mu      sync.Mutex
	byShard map[string]*cache
}

// cache is that of q's shard, or its only one.
func (q *Queue) cache() *cache {
	s := q.snapshots
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byShard[q.shard] == nil {
		if s.byShard == nil {
			s.byShard = map[string]*cache{}
		}
		s.byShard[q.shard] = &cache{}
	}
	return s.byShard[q.shard]
}

// forget makes the next Snapshot read the queue again.
func (q *Queue) forget() {
	for _, shard := range q.shards() {
		shard.cache().forget()
	}
}

// cache has one shard's latest snapshot, and lets callers share the taking of the next.
type cache struct {
	mu      sync.Mutex
	latest  *contents
	expiry  *time.Timer
	changes int     // counts what may have outdated a snapshot that is being taken
	flight  *flight // the one that new callers join
	turn    *turn   // of the Queue's own pass that has the lock
}

// flight is the taking of a snapshot. Its last waiter owns its goroutine.
type flight struct {
	waiters int
	cancel  context.CancelFunc
	done    chan struct{}
	result  part
}

// get returns a snapshot that was taken after oldest, or the best that read finds.
func (c *cache) get(ctx context.Context, oldest time.Time, read func(context.Context) part) part {
	for again := false; ; again = true {
		if err := context.Cause(ctx); err != nil {
			return part{err: err}
		}
		c.mu.Lock()
		if latest := c.latest; latest != nil && latest.settled.Load() && !latest.taken.Before(oldest) {
			p := part{contents: latest}
			if c.turn != nil && c.turn.holder.Doing != "reading" {
				p.holder = &c.turn.note().Holder
			}
			c.mu.Unlock()
			return p
		}
		f, joined := c.flight, c.flight != nil
		if !joined {
			f = c.start(ctx, read)
		}
		f.waiters++
		c.mu.Unlock()

		// A pass that was under way may have begun too early for this caller. The next has not.
		p := c.await(ctx, f)
		if !joined || again || p.err != nil || p.holder != nil || !p.contents.taken.Before(oldest) {
			return p
		}
	}
}

// start needs c.mu.
func (c *cache) start(ctx context.Context, read func(context.Context) part) *flight {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	f := &flight{cancel: cancel, done: make(chan struct{})}
	c.flight = f
	go func() {
		defer close(f.done)
		defer cancel()
		f.result = read(ctx)
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.flight == f {
			c.flight = nil
		}
	}()
	return f
}

func (c *cache) await(ctx context.Context, f *flight) part {
	select {
	case <-f.done:
		return f.result
	case <-ctx.Done():
	}
	c.mu.Lock()
	f.waiters--
	last := f.waiters == 0
	if last && c.flight == f {
		c.flight = nil
	}
	c.mu.Unlock()
	if last {
		f.cancel()
		<-f.done
	}
	return part{err: context.Cause(ctx)}
}

// version is for keep.
func (c *cache) version() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.changes
}

// keep makes latest the snapshot, unless the Queue has changed something since version.
func (c *cache) keep(latest *contents, version int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.changes != version {
		return
	}
	c.drop()
	c.latest, c.expiry = latest, time.AfterFunc(keepFor, func() { c.discard(latest) })
}

// discard drops a snapshot, if it is still the latest.
func (c *cache) discard(old *contents) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.latest == old {
		c.drop()
	}
}

func (c *cache) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changes++
	c.flight = nil // it may have read the queue already
	c.drop()
}

// drop needs c.mu.
func (c *cache) drop() {
	if c.latest != nil {
		c.expiry.Stop()
		c.latest, c.expiry = nil, nil
	}
}

// remove takes a letter out of the latest snapshot, which it returns.
func (c *cache) remove(ref string) *contents {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changes++
	if c.latest != nil {
		c.latest.remove(ref)
	}
	return c.latest
}

// last returns the latest snapshot, however old, or nil.
func (c *cache) last() *contents {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.latest == nil && c.turn != nil {
		return c.turn.offered
	}
	return c.latest
}

// fresh returns a snapshot that the Queue itself took within maxAge, or nil.
func (c *cache) fresh(maxAge time.Duration) *contents {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.latest == nil || c.latest.borrowed || time.Since(c.latest.taken) > maxAge {
		return nil
	}
	return c.latest
}

func (c *cache) hold(t *turn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.turn = t
}

func (c *cache) release(t *turn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.turn == t {
		c.turn = nil
	}
}

// note is that of the Queue's own pass that has the lock, or nil.
func (c *cache) note() *note {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.turn == nil {
		return nil
	}
	return c.turn.note()
}
