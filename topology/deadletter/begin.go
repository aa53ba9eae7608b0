package deadletter

import (
	"fmt"
	"regexp"
	"strconv"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/probe"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// safeLimit is a delivery limit that no number of passes will reach.
const safeLimit = 1_000_000

// begin checks that the queue is safe to read, and waits for its turn.
func (p *pass) begin() (err error) {
	if _, err := p.find(p.conn.Channel); err != nil {
		return err
	}
	if err := p.checkLimit(); err != nil {
		if found, _ := probe.TypeOf(p.conn.Channel, p.name); found == probe.Stream { // a failure shows again below
			return fmt.Errorf("%w: dead-letter queue %q is a stream: %s", topology.ErrConflict, p.name, wire.StreamFix)
		}
		if !p.config.AllowForeign {
			return err
		}
		p.config.Logger.Warn("millrace: each look counts as a delivery, and could delete messages", "error", err)
	}
	if p.locked, err = p.lock(); err != nil {
		return err
	}
	state, err := p.find(p.conn.Channel)
	if err != nil {
		return err
	}
	p.Total, p.OtherReaders = state.Messages, state.Consumers > 0
	p.wanted = p.Total
	p.channel, err = p.conn.Channel()
	return err
}

func (q *Queue) find(open func() (*amqp.Channel, error)) (state amqp.Queue, err error) {
	err = call(open, func(ch *amqp.Channel) (err error) {
		state, err = ch.QueueDeclarePassive(q.name, true, false, false, false, nil)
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

var difference = regexp.MustCompile(`inequivalent arg '(x-[^']+)'.* but current is (?:none|(?:the value )?'([^']*)')`)

// checkLimit learns the queue's arguments in the only way that AMQP has: it
// declares the queue, and adopts each difference that the broker names.
func (p *pass) checkLimit() error {
	const kind, limit = "x-queue-type", "x-delivery-limit"
	arguments := amqp.Table{kind: "quorum", limit: wire.DeliveryLimit, "x-overflow": "reject-publish"}
	var err error
	for range 20 {
		err = call(p.conn.Channel, func(ch *amqp.Channel) error {
			_, err := ch.QueueDeclare(p.name, true, false, false, false, arguments)
			return err
		})
		var found []string
		if codeOf(err) == amqp.PreconditionFailed {
			found = difference.FindStringSubmatch(err.Error())
		}
		if found == nil {
			break
		}
		if found[1] == kind && found[2] == "stream" {
			break
		}
		if found[1] == kind {
			return nil // a classic queue counts nothing
		}
		if number, notNumber := strconv.ParseInt(found[2], 10, 64); notNumber == nil {
			arguments[found[1]] = number
		} else if arguments[found[1]] = found[2]; found[2] == "" {
			delete(arguments, found[1])
		}
	}
	if n, _ := arguments[limit].(int64); err == nil && n >= safeLimit {
		return nil
	}
	why := "Millrace did not declare it"
	if err != nil {
		why = "it cannot be checked: " + err.Error()
	}
	return fmt.Errorf("%w, as each look counts as a delivery: queue %q: %s. To lift the limit: %s", ErrForeign, p.name, why, wire.DeliveryLimitPolicy(p.conn.Config.Vhost, p.name))
}
