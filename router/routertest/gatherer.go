package routertest

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/millrace-go/millrace/router/internal/batch"
)

// gatherer decides when a feed's batch leaves, by the rules of the machine's gatherer. It
// has no members unless the feed has a batch handler.
type gatherer struct {
	feed *feed

	members  []*parcel // of the batches to come, in the order in which they joined
	bytes    int
	running  int
	deadline time.Time // of the last timer that it has set
}

// membership is the gatherer's part of a parcel.
type membership struct {
	member *batch.Member // from Gather until Leave
	joined time.Time
	batch  *task // while that runs
	wait   *wait // for its outcome; among the feed's only once it has one, since batches can be large
}

func (g *gatherer) add(p *parcel, m *batch.Member) {
	p.membership = membership{member: m, joined: p.broker.now}
	g.members, g.bytes = append(g.members, p), g.bytes+m.Bytes()
	g.drain()
}

// remove recalls p if it still waits for its batch.
func (g *gatherer) remove(p *parcel) {
	if m := p.membership; m.member != nil && m.batch == nil {
		g.members, g.bytes = without(g.members, slices.Index(g.members, p)), g.bytes-m.member.Bytes()
		p.recalled = true
		m.member.Recall()
		g.leave(p)
	}
}

func (g *gatherer) leave(p *parcel) {
	if w := p.membership.wait; w != nil {
		g.feed.waits = append(g.feed.waits, w)
	}
	p.membership = membership{}
}

func (g *gatherer) maySend() bool {
	c := &g.feed.config
	return len(g.members) > 0 && g.running < c.Workers/c.Batch.Size
}

func (g *gatherer) full() bool {
	b := g.feed.config.Batch
	return g.maySend() && (len(g.members) >= b.Size || g.bytes >= b.MaxBytes)
}

// due is for a batch that no more messages can join at this moment. If it reports
// false, the clock stops when the wait is over.
func (g *gatherer) due() bool {
	if !g.maySend() {
		return false
	}
	f, c, since := g.feed, &g.feed.config, g.members[0].membership.joined
	if f.windingDown() || !f.suspendedUntil.IsZero() || c.Order != nil && c.Order.Key == nil {
		return true
	}
	if c.Order != nil && (f.throttle == nil || len(f.throttle.waiting()) == 0) {
		if g.running == 0 && len(f.unsettled)+f.levels[0].ready.Len() >= c.Prefetch {
			return true
		}
		// Else each message of a busy key would wait anew, once the one before it is settled.
		since = slices.MinFunc(g.members, byReceipt).item.receivedAt
	}
	deadline := since.Add(c.Batch.Wait)
	if !deadline.After(f.group.now) {
		return true
	}
	if !deadline.Equal(g.deadline) {
		g.deadline = deadline
		f.group.stopAt(deadline)
	}
	return false
}

func byReceipt(a, b *parcel) int { return cmp.Compare(a.item.received, b.item.received) }

// send starts a batch of the first members.
func (g *gatherer) send() *task {
	f, settings := g.feed, g.feed.config.Batch
	n, bytes := 0, 0
	for _, p := range g.members[:min(len(g.members), settings.Size)] {
		size := p.membership.member.Bytes()
		if n > 0 && bytes+size > settings.MaxBytes {
			break
		}
		n, bytes = n+1, bytes+size
	}
	t, members := newTask(), make([]*batch.Member, n)
	slices.SortFunc(g.members[:n], byReceipt)
	for i, p := range g.members[:n] {
		members[i], p.membership.batch = p.membership.member, &t
	}
	g.members, g.bytes, g.running = slices.Delete(g.members, 0, n), g.bytes-bytes, g.running+1

	f.carriers.Go(func() {
		defer close(t.done)
		ctx, cancel := context.WithCancel(f.values)
		defer cancel()
		defer context.AfterFunc(f.aborted, cancel)()
		settings.Handler.Run(ctx, members, time.Time{}, g.ended)
	})
	return &t
}

func (g *gatherer) ended() {
	g.feed.group.mu.Lock()
	defer g.feed.group.mu.Unlock()
	g.running--
	g.drain()
}

// drain sends the batches of a feed that is stopping, which gets no more turns. After a
// forced stop the members go back instead.
func (g *gatherer) drain() {
	switch f := g.feed; {
	case f.stopping.Err() == nil:
	case f.aborted.Err() != nil || f.group.closed:
		for len(g.members) > 0 {
			g.remove(g.members[0])
		}
	case len(g.members) > 0 && g.running == 0:
		g.send()
	}
}
