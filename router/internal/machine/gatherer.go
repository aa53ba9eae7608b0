package machine

import (
	"cmp"
	"slices"
	"time"
)

// hurriedWait takes the place of a longer Wait when nothing is to wait for more messages. It is for
// those that have a worker already. One of them may be a duplicate that waits for this very batch.
const hurriedWait = 10 * time.Millisecond

// BatchPatience is how long a batch that is due waits for an earlier one to end, and how long the
// search for the members that make one fail goes on, on a broker with this consumer timeout.
func BatchPatience(consumerTimeout time.Duration) time.Duration { return consumerTimeout / 6 }

// Batch is the runs that one call of the handler gets, in the order of their arrival.
type Batch struct {
	Members []*Delivery
	Until   time.Time // when its last call is to be over, ahead of the consumer timeout
}

// gatherer decides when a batch leaves. Each member is a run of its own, with a worker and a
// pass, that has come through the middlewares. So with an Order a batch has no key twice.
type gatherer struct {
	*base
	runner *runner

	members  []*Delivery // of the batches to come, in the order in which they joined
	bytes    int
	separate int       // how many of them are batches by themselves
	earliest time.Time // of their arrivals, or before
	batches  int       // that are running
	batched  int       // runs that are in those
}

// membership is the gatherer's part of a run.
type membership struct {
	joined   time.Time // zero unless it waits for its batch
	bytes    int
	separate bool
	batch    *Batch // while that runs
}

func (g *gatherer) add(d *Delivery, bytes int) {
	if g.remove(d); d.Channel.closed {
		g.do(Action{Kind: Recall, Delivery: d})
		return
	}
	if len(g.members) == 0 || d.arrived.Before(g.earliest) {
		g.earliest = d.arrived
	}
	d.run.membership = membership{joined: g.now, bytes: bytes, separate: cameBack(d) && g.process.repeats.isSeparate(d.identity())}
	if d.run.membership.separate {
		g.separate++
	}
	g.members, g.bytes = append(g.members, d), g.bytes+bytes
}

// remove is for a run that ends, or is no member any longer.
func (g *gatherer) remove(d *Delivery) {
	switch m := d.run.membership; {
	case m.batch != nil:
		g.batched--
	case !m.joined.IsZero():
		i := slices.Index(g.members, d)
		g.members, g.bytes = slices.Delete(g.members, i, i+1), g.bytes-m.bytes
		if m.separate {
			g.separate--
		}
	}
	d.run.membership = membership{}
}

func (g *gatherer) recall(d *Delivery) {
	g.remove(d)
	g.do(Action{Kind: Recall, Delivery: d})
}

// closed recalls the members whose messages the broker has back.
func (g *gatherer) closed(c *Channel) {
	for _, d := range slices.Clone(g.members) {
		if d.Channel == c {
			g.recall(d)
		}
	}
}

func (g *gatherer) ended(b *Batch) {
	g.batches--
	for _, d := range b.Members {
		if d.run.membership.batch == b {
			g.remove(d)
		}
	}
}

// step sends off the batches that are due, as far as the workers allow.
// While it is throttled, more messages are to come as the rate allows.
func (g *gatherer) step(windingDown, throttled bool) {
	atOnce := g.Workers / g.Batch.Size
	for len(g.members) > 0 && g.batches < atOnce && g.due(windingDown, throttled) {
		g.send()
	}
	// Large messages make many batches, and a shutdown is not to wait for one after the other.
	for windingDown && len(g.members) > atOnce && (g.bytes/atOnce > g.Batch.MaxBytes || g.separate > 0) {
		g.recall(g.members[len(g.members)-1])
	}
	for len(g.members) > 0 && g.reached(g.givesUpAt(g.members[0])) {
		g.recall(g.members[0]) // the backlog is handed back before the consumer timeout, and a run is not
	}
}

// givesUpAt is when d has waited for too long for earlier batches to end.
func (g *gatherer) givesUpAt(d *Delivery) time.Time {
	joined := d.run.membership.joined
	wait := min(g.Batch.Wait, max(g.staleAt(d.arrived).Sub(joined), 0))
	return joined.Add(wait + BatchPatience(g.ConsumerTimeout))
}

// staleAt is when a message waits for others no longer, since it needs the rest of the consumer timeout.
func (g *gatherer) staleAt(arrived time.Time) time.Time { return arrived.Add(g.ConsumerTimeout / 2) }

func (g *gatherer) due(windingDown, throttled bool) bool {
	if len(g.members) >= g.Batch.Size || g.bytes >= g.Batch.MaxBytes || g.separate > 0 {
		return true
	}
	wait := g.Batch.Wait
	complete := g.Workers-len(g.runner.scheduler.idle) <= len(g.members)+g.batched // no run is on its way
	switch {
	case windingDown || g.runner.intake.probing() || !g.process.gate.isOpen() || g.Order != nil && g.Order.OneKey || g.reached(g.staleAt(g.earliest)):
		if wait = min(wait, hurriedWait); complete {
			return true
		}
	case complete && g.Order != nil && !throttled:
		// Else each message of a busy key would wait anew, once the one before it is settled.
		if g.reached(g.earliest.Add(wait)) || g.batches == 0 && g.load.count >= g.Prefetch {
			return true
		}
	}
	return g.reached(g.members[0].run.membership.joined.Add(wait))
}

func (g *gatherer) send() {
	first := g.members[0].run.membership
	n, bytes := 1, first.bytes
	for ; !first.separate && n < min(len(g.members), g.Batch.Size); n++ {
		next := g.members[n].run.membership
		if next.separate || bytes+next.bytes > g.Batch.MaxBytes {
			break
		}
		bytes += next.bytes
	}
	if first.separate {
		g.separate--
	}
	b := &Batch{Members: slices.Clone(g.members[:n])}
	g.members, g.bytes, g.batches, g.batched = slices.Delete(g.members, 0, n), g.bytes-bytes, g.batches+1, g.batched+n
	for _, d := range b.Members {
		d.run.membership, d.run.calledAt, d.run.shared = membership{batch: b}, g.now, n > 1
	}
	for i, d := range g.members {
		if i == 0 || d.arrived.Before(g.earliest) {
			g.earliest = d.arrived
		}
	}
	slices.SortFunc(b.Members, func(a, b *Delivery) int { return cmp.Or(a.arrived.Compare(b.arrived), cmp.Compare(a.tag, b.tag)) })
	b.Until = b.Members[0].arrived.Add(g.ConsumerTimeout / 20 * 19)
	g.do(Action{Kind: RunBatch, Batch: b})
}

// idles reports whether messages wait only for their batch to fill.
func (g *gatherer) idles() bool { return len(g.members) > 0 && g.batches == 0 }

// Gathered reports that the run of d has come to the handler of a [Batching], with a body of
// this size. A [RunBatch] or a [Recall] answers it.
func (m *Machine) Gathered(d *Delivery, bytes int) { m.gatherer.add(d, bytes) }

// BatchEnded reports that the handler will not be called for b again. The runs of its
// members end before or after that, each by itself.
func (m *Machine) BatchEnded(b *Batch) { m.gatherer.ended(b) }
