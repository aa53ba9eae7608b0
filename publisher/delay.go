package publisher

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// How long a channel trusts what it has declared. A binding goes with its
// destination, and only making it again shows that.
const (
	trustLevels  = time.Minute
	trustBinding = time.Second
)

var errExpiration = errors.New("it has both a delay and an expiration, which would cut the delay short: remove one of them")

// PublishAfter is [Publisher.PublishTo] for a message that is to arrive after a
// delay. Nil means that the ladder has it, and that its destination existed.
func (p *Publisher) PublishAfter(ctx context.Context, delay time.Duration, exchange, key string, msg *message.Message) error {
	e := p.entryAfter(delay, exchange, key)
	p.submit(ctx, e, msg, true)
	return e.result.outcome()
}

// PublishAfterAsync is to [Publisher.PublishAfter] what [Publisher.PublishAsync]
// is to Publish: ctx bounds only the wait for room.
func (p *Publisher) PublishAfterAsync(ctx context.Context, delay time.Duration, exchange, key string, msg *message.Message) *Result {
	e := p.entryAfter(delay, exchange, key)
	e.async = true
	p.submit(ctx, e, msg, true)
	return p.detach(e.result)
}

func (p *Publisher) entryAfter(delay time.Duration, exchange, key string) *entry {
	e := p.newEntry(exchange, key, time.Now())
	if delay > 0 {
		e.delay, e.due = delay, time.Now().Add(delay)
	}
	return e
}

// destination is where a delayed message is released: an exchange, or else a queue.
type destination struct{ exchange, queue string }

// delayed is the part of an entry that goes by the ladder.
type delayed struct {
	ladder topology.Ladder
	wait   time.Duration // at the time of the call
	to     destination
}

// release is the binding by which the ladder lets the message go. Making it fails
// if the destination does not exist.
func (d *delayed) release() topology.Plan {
	b := topology.PlannedBinding{Exchange: wire.LadderDue(d.ladder.Name), Queue: d.to.queue, Arguments: wire.Matching(wire.HeaderLadderQueue, d.to.queue)}
	if d.to.exchange != "" {
		b.ToExchange, b.Arguments = d.to.exchange, wire.Matching(wire.HeaderLadderExchange, d.to.exchange)
	}
	return topology.Plan{Bindings: []topology.PlannedBinding{b}}
}

// enter turns an entry that has been filled towards the ladder.
func (e *entry) enter(ladder topology.Ladder) error {
	d := &delayed{ladder: ladder, wait: time.Until(e.due), to: destination{exchange: e.exchange}}
	headers := e.publishing.Headers
	switch {
	case d.wait > topology.MaxDelay:
		return fmt.Errorf("its delay is %v, over the limit of %v", d.wait.Round(time.Second), topology.MaxDelay)
	case e.publishing.Expiration != "":
		return errExpiration
	case e.exchange == "":
		d.to.queue, headers[wire.HeaderLadderQueue] = e.key, e.key
	case e.mandatory:
		headers[wire.HeaderLadderExchange], headers[wire.HeaderLadderCopy] = e.exchange, wire.CopyKeep
	default:
		headers[wire.HeaderLadderExchange], headers[wire.HeaderLadderCopy] = e.exchange, wire.CopyDiscard
	}
	headers[wire.HeaderLadder] = ladder.Name
	// Each level adds a header here, and an entry to x-death on the way.
	if err := wire.Fit(&e.publishing, wire.DefaultFrameMax-wire.LadderRoom); err != nil {
		return err
	}
	e.delayed, e.exchange, e.mandatory = d, wire.LadderLevel(ladder.Name, wire.TopLevel(d.wait)), true
	return nil
}

// headersNow names the levels for what is left of the wait, so that time in the
// buffer does not add to it.
func (e *entry) headersNow() amqp.Table {
	headers := maps.Clone(e.publishing.Headers)
	units := (min(time.Until(e.due), e.delayed.wait) + topology.DelayUnit - 1) / topology.DelayUnit
	for level := 0; units>>level > 0; level++ {
		if units>>level&1 == 1 {
			headers[wire.HeaderLevel(level)] = "1"
		}
	}
	return headers
}

// prepared is what a channel knows to be in place for delayed messages.
type prepared struct {
	longest           time.Duration
	bound             map[destination]bool
	levelsAt, boundAt time.Time
}

func (p *prepared) covers(d *delayed) bool {
	return d.wait <= p.longest && p.bound[d.to] && time.Since(p.boundAt) < trustBinding
}

func (p *prepared) prepare(open func() (*amqp.Channel, error), d *delayed) error {
	if d.wait > p.longest || time.Since(p.levelsAt) > trustLevels {
		longest := topology.DelayUnit
		for longest < d.wait {
			longest = 2*longest + topology.DelayUnit // the most that these levels hold
		}
		if !d.ladder.Existing {
			plan, _ := d.ladder.Plan(longest) // it was validated
			if err := plan.DeclareOn(open); err != nil {
				return err
			}
		}
		p.longest, p.levelsAt = longest, time.Now()
	}
	if err := d.release().DeclareOn(open); err != nil {
		if isNotFound(err) && time.Since(p.levelsAt) > trustBinding {
			p.levelsAt = time.Time{} // what is missing may be the ladder
			return p.prepare(open, d)
		}
		return err
	}
	if time.Since(p.boundAt) >= trustBinding {
		p.bound, p.boundAt = map[destination]bool{}, time.Now()
	}
	p.bound[d.to] = true
	return nil
}

// prepare makes way for d, or fails the messages that cannot have it. It reports
// false if the link failed.
func (l *lane) prepare(ch *channel, d *delayed) bool {
	var err error
	l.guard(ch.conn, func() { err = ch.prepared.prepare(ch.conn.Channel, d) })
	if err == nil || isLinkFault(err) {
		return err == nil
	}
	outcome := ErrRefused
	if isNotFound(err) {
		outcome = ErrUnroutable
	}
	l.buffer.failWaiting(&l.queue, func(e *entry) bool {
		return e.delayed != nil && e.delayed.to == d.to && e.delayed.wait >= d.wait
	}, outcome, err)
	return true
}

func isNotFound(err error) bool {
	e, ok := errtype.As[*amqp.Error](err)
	return ok && e.Code == amqp.NotFound
}
