package publisher

import (
	"context"
	"errors"
	"fmt"
	"net"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/topology"
)

// Declare is [topology.Declare] over the publisher's connection. It waits out an
// outage or an alarm until ctx ends; a declaration that has begun by then may
// still take effect. It is not repeated after a reconnection, or on a shard
// that was down.
func (p *Publisher) Declare(ctx context.Context, queues ...topology.Queue) error {
	for _, q := range queues {
		if err := q.Validate(); err != nil {
			return err
		}
	}
	if p.standIn != nil {
		return p.standIn.Declare(queues...)
	}
	for _, q := range queues {
		if err := p.declarePastFaults(ctx, declaration{q.Name, q.DeclareOn}); err != nil {
			return err
		}
	}
	return nil
}

// declaration is the layout of one queue.
type declaration struct {
	queue string
	on    func(open func() (*amqp.Channel, error)) error
}

func (p *Publisher) declarePastFaults(ctx context.Context, d declaration) error {
	for {
		if err := p.declare(ctx, d); err == nil || ctx.Err() != nil || !isLinkFault(err) {
			return err
		}
		backoff.Sleep(ctx, backoff.Pause)
	}
}

// declare leaves the work to a goroutine, since the client's calls take no
// context. That keeps the token until it ends, so a stuck link holds only one.
func (p *Publisher) declare(ctx context.Context, d declaration) error {
	interrupted := func() error {
		return fmt.Errorf("publisher: declaring queue %q: %w", d.queue, because(contextError(ctx), p.links.Trouble()))
	}
	if ctx.Err() != nil {
		return interrupted()
	}
	select {
	case p.declaring <- struct{}{}:
	case <-ctx.Done():
		return interrupted()
	}

	done := make(chan error, 1)
	work := func() {
		defer func() { <-p.declaring }()
		done <- p.declareOnShards(ctx, d)
	}
	if !p.spawn(work) {
		<-p.declaring
		return ErrClosed
	}

	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return interrupted()
	}
}

// declareOnShards leaves out those that are down or blocked, unless all are. It
// gives the ones that are still connecting a moment.
func (p *Publisher) declareOnShards(ctx context.Context, d declaration) error {
	for {
		declared := false
		for _, l := range p.links {
			wait, cancel := ctx, func() {}
			if len(p.links) > 1 {
				wait, cancel = context.WithTimeout(ctx, backoff.Pause)
			}
			conn, err := l.Writable(wait)
			if cancel(); err != nil && (len(p.links) == 1 || ctx.Err() != nil || p.links.Ended() != nil) {
				return linkError(err)
			} else if err != nil {
				continue
			}
			if err := d.on(conn.Channel); err != nil {
				return err
			}
			declared = true
		}
		if declared {
			return nil
		}
	}
}

// isLinkFault tells a lost connection from the broker's answer to a declaration.
func isLinkFault(err error) bool {
	if errors.Is(err, millrace.ErrAccessRefused) {
		return false
	}
	if e, ok := errtype.As[*amqp.Error](err); ok {
		return !e.Server || e.Code == amqp.ConnectionForced || link.IsChannelLimit(e)
	}
	_, ok := errtype.As[*net.OpError](err)
	return ok
}
