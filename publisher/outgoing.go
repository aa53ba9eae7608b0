package publisher

import (
	"context"

	"github.com/millrace-go/millrace/internal/outgoing"
	"github.com/millrace-go/millrace/topology"
)

// A Job and an Event of any body type.
type (
	anyJob interface {
		outgoing(queue string) (outgoing.Message, error)
	}
	anyEvent interface {
		outgoing() (outgoing.Message, error)
	}
)

//nolint:forcetypeassert // only the outbox calls these, with the types that they name
func init() {
	outgoing.OfJob = func(queue string, job any) (outgoing.Message, error) { return job.(anyJob).outgoing(queue) }
	outgoing.OfEvent = func(event any) (outgoing.Message, error) { return event.(anyEvent).outgoing() }
	outgoing.Send = func(ctx context.Context, publisher any, m outgoing.Message) func(context.Context) error {
		p := publisher.(*Publisher)
		e := p.entryOf(m)
		e.async = true
		p.submit(ctx, e, m.Message, true)
		return p.detach(e.result).Wait
	}
}

func (p *Publisher) entryOf(m outgoing.Message) *entry {
	e := p.entryAfter(m.Delay, m.Exchange, m.RoutingKey)
	e.declare, e.mandatory = topology.ExchangeKind(m.Declare), m.Declare == ""
	e.shard, e.pinned = m.Shard, m.Shard != ""
	return e
}

// send returns once the broker has m.
func (p *Publisher) send(ctx context.Context, m outgoing.Message) error {
	e := p.entryOf(m)
	p.submit(ctx, e, m.Message, true)
	return e.result.outcome()
}
