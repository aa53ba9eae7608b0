package publisher

import (
	"errors"
	"maps"
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// trustBinding is how long a channel trusts a way. A binding goes with its
// destination, and only making it again shows that.
const trustBinding = time.Second

// prepared is what a channel knows to be in place for delayed messages.
type prepared struct {
	longest           time.Duration
	basic             bool // see way
	ways              map[wayTo]way
	levelsAt, boundAt time.Time
}

// wayTo is a destination, with a key if the way depends on that.
type wayTo struct {
	destination
	key   string
	keyed bool
}

// covers gives d its way, if there is one.
func (p *prepared) covers(d *delayed) (known bool) {
	if d.way, known = p.ways[wayTo{destination: d.to}]; !known || d.common {
		d.way, known = p.ways[wayTo{d.to, d.key, true}]
	}
	return known && d.wait <= p.longest && time.Since(p.boundAt) < trustBinding
}

// bind declares the levels, and the binding by which the ladder lets d go. Making that
// fails if the destination does not exist.
func (p *prepared) bind(open func() (*amqp.Channel, error), d *delayed, missing func()) error {
	if d.wait > p.longest || time.Since(p.levelsAt) > trustLevels {
		if err := p.declareLevels(open, d); err != nil {
			return err
		}
	}
	b := topology.PlannedBinding{Exchange: wire.LadderDue(d.ladder.Name), Queue: d.to.queue, Arguments: wire.Matching(wire.HeaderLadderQueue, d.to.queue)}
	if d.to.exchange != "" {
		b.ToExchange, b.Arguments = d.to.exchange, wire.Matching(wire.HeaderLadderExchange, d.to.exchange)
	}
	err := topology.Plan{Bindings: []topology.PlannedBinding{b}}.DeclareOn(open)
	if isNotFound(err) && time.Since(p.levelsAt) > trustBinding {
		p.levelsAt = time.Time{} // what is missing may be the ladder
		missing()
		return p.bind(open, d, missing)
	}
	return err
}

func (p *prepared) declareLevels(open func() (*amqp.Channel, error), d *delayed) error {
	longest, layout := topology.DelayUnit, d.ladder.Ladder
	for longest < d.wait {
		longest = 2*longest + topology.DelayUnit // the most that these levels hold
	}
	if !layout.Existing {
		plan, _ := layout.Plan(longest) // it was validated
		err := plan.DeclareOn(open)
		// Permissions, or a limit on queues, may leave room for no more than the basic part.
		if hasCode(err, amqp.AccessRefused) || hasCode(err, amqp.PreconditionFailed) && !errors.Is(err, topology.ErrConflict) {
			layout.Existing = true
			plan, _ = layout.Plan(longest)
			err = plan.DeclareOn(open)
		}
		if err != nil {
			return err
		}
	}
	p.longest, p.levelsAt, p.basic, p.ways = longest, time.Now(), layout.Existing, nil
	return nil
}

func (p *prepared) prepare(conn *link.Conn, shard *shardLadder, d *delayed) (keyed bool, err error) {
	if err := p.bind(conn.Channel, d, shard.forget); err != nil {
		return false, err
	}
	w := way{basic: true}
	if !p.basic {
		if w, keyed, err = shard.wayFor(conn, d, p.longest); err != nil {
			return keyed, err
		}
	}
	if p.ways == nil || time.Since(p.boundAt) >= trustBinding {
		p.ways, p.boundAt = map[wayTo]way{}, time.Now()
	}
	to := wayTo{destination: d.to, keyed: keyed}
	if keyed {
		to.key = d.key
	}
	p.ways[to] = w
	return keyed, nil
}

// prepare makes way for d, or fails the messages that cannot have it. It reports
// false if the link failed.
func (l *lane) prepare(ch *channel, d *delayed) bool {
	var keyed bool
	var err error
	l.guard(ch.conn, func() { keyed, err = ch.prepared.prepare(ch.conn, d.ladder.shards[l.link], d) })
	if err == nil || isLinkFault(err) {
		return err == nil
	}
	if isNotFound(err) && undeclare(ch.declared, d) {
		return true
	}
	alike := func(e *entry) bool {
		return e.delayed != nil && e.delayed.to == d.to && e.delayed.wait >= d.wait && (!keyed || e.key == d.key)
	}
	outcome := ErrRefused
	if isNotFound(err) {
		outcome = ErrUnroutable
		l.passOnWaiting(alike)
	}
	l.buffer.failWaiting(&l.queue, alike, outcome, err)
	return true
}

// undeclare has a delayed event's exchange declared again, once, and reports whether it
// will be. No closed channel tells the ladder's lane that the exchange was deleted.
func undeclare(declared map[exchange]bool, d *delayed) bool {
	if !d.redeclare {
		return false
	}
	d.redeclare = false
	maps.DeleteFunc(declared, func(x exchange, _ bool) bool { return x.name == d.to.exchange })
	return true
}

// passOnWaiting is [lane.passOn] for the entries that wait and match.
func (l *lane) passOnWaiting(match func(*entry) bool) {
	l.buffer.move(&l.queue, func(e *entry) *queue {
		if !match(e) || e.pinned {
			return nil
		}
		e.returnedBy = append(e.returnedBy, l.home)
		for _, other := range l.route.lanes {
			if !slices.Contains(e.returnedBy, other) && other.link.State() == millrace.Connected {
				return &other.queue
			}
		}
		return nil
	})
}
