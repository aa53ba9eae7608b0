package deadletter

import (
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/topology"
)

// slowAnswer is a little less than the time that the broker gives a quorum queue to count its messages.
const slowAnswer = 200 * time.Millisecond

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
	if ms, has := declared.Arguments["x-message-ttl"].(int64); has {
		limit.ttl = time.Duration(ms) * time.Millisecond
	}
	state, err := p.find(p.conn.Channel)
	if err != nil {
		return err
	}
	p.Total, p.OtherReaders = state.Messages, state.Consumers > 0
	if p.channel, err = p.conn.Channel(); err != nil {
		return err
	}
	p.guard = newGuard(p.ctx, p.Queue, p.conn, &windows{queue: p.name, channel: p.channel, watchdog: p.watchdog, others: state.Consumers, left: p.Total}, limit)
	return p.guard.begin(p.locked)
}

func (q *Queue) find(open func() (*amqp.Channel, error)) (state amqp.Queue, err error) {
	err = call(open, func(ch *amqp.Channel) (err error) {
		state, err = stateOf(ch, q.name)
		return err
	})
	switch {
	case codeOf(err) == amqp.NotFound:
		return state, fmt.Errorf("%w: dead-letter queue %q: check the work queue's name and the vhost: %w", topology.ErrMissing, q.name, err)
	case err != nil:
		return state, fmt.Errorf("deadletter: queue %q: %w", q.name, err)
	}
	return state, nil
}

// stateOf does not believe the zeros that the broker gives for a quorum queue whose leader is slow.
func stateOf(ch *amqp.Channel, queue string) (state amqp.Queue, err error) {
	for range 20 {
		asked := time.Now()
		state, err = ch.QueueDeclarePassive(queue, true, false, false, false, nil)
		took := time.Since(asked)
		if err != nil || state.Messages > 0 || state.Consumers > 0 || took < slowAnswer {
			return state, err
		}
		// The channel answers this by itself, so it measures the link alone.
		asked = time.Now()
		if err = ch.Qos(1, 0, false); err != nil || took-time.Since(asked) < slowAnswer {
			return state, err
		}
	}
	return state, fmt.Errorf("the leader of queue %q is too slow to count its messages: try again", queue)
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
