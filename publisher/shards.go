package publisher

import (
	"context"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/link"
)

// route is the lanes of one exchange, one for each shard.
type route struct {
	links link.Pool
	lanes []*lane
}

// ShardStates gives the state of each shard's connection, by name. Without
// shards it is empty.
func (p *Publisher) ShardStates() map[string]millrace.ConnectionState {
	states := map[string]millrace.ConnectionState{}
	for _, l := range p.links {
		if l.Shard != "" {
			states[l.Shard] = l.State()
		}
	}
	return states
}

// laneOf is that of the entry's shard, or of a random healthy one.
func (r *route) laneOf(e *entry) *lane {
	if i := slices.IndexFunc(r.links, func(l *link.Link) bool { return l.Shard == e.shard }); i >= 0 {
		return r.lanes[i]
	}
	e.pinned = false
	if len(r.lanes) > 1 && !e.mandatory && e.route == "" {
		e.mandatory, e.optional = true, true
	}
	i, _ := r.links.Pick() // with none healthy, any will do for the wait
	return r.lanes[i]
}

func (l *lane) sharded() bool { return len(l.route.links) > 1 }

// writable returns nil and no error when it has waited a moment for the lane's
// shard, and has moved what it could to the others.
func (l *lane) writable(ctx context.Context) (*link.Conn, error) {
	if !l.sharded() {
		return l.link.Writable(ctx)
	}
	if err := l.route.links.Ended(); err != nil {
		return nil, err
	}
	if conn := l.link.Current(); conn != nil && !l.link.Blocked() {
		return conn, nil
	}
	l.buffer.move(&l.queue, func(e *entry) *queue {
		if i, healthy := l.route.links.Pick(); healthy && !e.pinned && l.route.lanes[i] != l.home {
			return &l.route.lanes[i].queue
		}
		return nil
	})
	backoff.Sleep(ctx, link.Look)
	return nil, nil
}

// deserted reports whether the lane's shard is blocked while another is not.
func (l *lane) deserted() bool {
	return l.sharded() && l.link.Blocked() && l.route.links.State() == millrace.Connected
}

// passOn gives an entry that this shard could not route to a healthy one that has
// not had it, since a shard can lack a queue or a binding for a while. If there is
// none, everywhere says whether all shards have returned it.
func (l *lane) passOn(e *entry) (passed, everywhere bool) {
	if !l.sharded() || e.pinned {
		return false, true
	}
	if !slices.Contains(e.returnedBy, l.home) {
		e.returnedBy = append(e.returnedBy, l.home)
	}
	for _, other := range l.route.lanes {
		if !slices.Contains(e.returnedBy, other) && other.link.State() == millrace.Connected {
			l.buffer.handOver(e, &other.queue)
			return true, false
		}
	}
	return false, len(e.returnedBy) == len(l.route.lanes)
}

// guard runs call, which a blocked shard can keep from returning. Only cutting the
// connection frees the messages then.
func (l *lane) guard(conn *link.Conn, call func()) {
	if l.sharded() {
		written := make(chan struct{})
		defer close(written)
		defer time.AfterFunc(time.Second, func() {
			for ; !chans.IsClosed(written); time.Sleep(link.Look) {
				if l.deserted() {
					conn.Abort()
				}
			}
		}).Stop()
	}
	call()
}

// move puts each entry of q at the end of the queue that to gives, if any.
func (b *buffer) move(q *queue, to func(*entry) *queue) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for place := q.entries.Front(); place != nil; {
		e, _ := place.Value.(*entry)
		place = place.Next()
		if other := to(e); other != nil {
			q.entries.Remove(e.place)
			b.push(other.of(e), e)
		}
	}
}
