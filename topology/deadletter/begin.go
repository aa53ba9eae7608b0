package deadletter

import (
	"errors"
	"fmt"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/probe"
	"github.com/millrace-go/millrace/topology"
)

// begin waits for its turn, and learns how the queue can be read without harm.
func (p *pass) begin() (err error) {
	if _, err := p.find(p.conn.Channel); err != nil {
		return err
	}
	declared, err := p.describe(p.conn)
	if err != nil {
		return err
	}
	if p.locked, err = p.lock(); err != nil {
		return err
	}
	limit := p.limitOf(p.ctx, p.conn, declared, p.locked)
	state, err := p.find(p.conn.Channel)
	if err != nil {
		return err
	}
	p.Total, p.OtherReaders = state.Messages, state.Consumers > 0
	if p.channel, err = p.conn.Channel(); err != nil {
		return err
	}
	p.guard = newGuard(p.ctx, p.Queue, p.conn, &windows{queue: p.name, channel: p.channel, watchdog: p.watchdog, others: state.Consumers, left: p.Total}, limit, p.doing == "reading")
	return p.guard.begin(p.locked)
}

func (q *Queue) find(open func() (*amqp.Channel, error)) (state amqp.Queue, err error) {
	err = call(open, func(ch *amqp.Channel) (err error) {
		state, err = probe.Count(ch, q.name, q.config.Patience)
		return err
	})
	switch {
	case codeOf(err) == amqp.NotFound:
		return state, fmt.Errorf("%w: dead-letter queue %q: check the work queue's name and the vhost: %w", topology.ErrMissing, q.name, err)
	case errors.Is(err, probe.ErrSlowLeader):
		return state, fmt.Errorf("deadletter: %w", err)
	case err != nil:
		return state, fmt.Errorf("deadletter: queue %q: %w", q.name, err)
	}
	return state, nil
}

// call has a channel of its own, because a refusal closes it.
func call(open func() (*amqp.Channel, error), method func(*amqp.Channel) error) error {
	ch, err := open()
	if err != nil {
		return err
	}
	defer ch.Close() //nolint:errcheck // the method has been answered
	return method(ch)
}

func codeOf(err error) int {
	if e, ok := errtype.As[*amqp.Error](err); ok && e.Server {
		return e.Code
	}
	return 0
}
