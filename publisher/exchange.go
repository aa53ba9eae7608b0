package publisher

import (
	"fmt"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/probe"
	"github.com/millrace-go/millrace/topology"
)

// exchange is one that is declared on first use: as this kind, or as the format says.
type exchange struct {
	name   string
	kind   topology.ExchangeKind
	format *adoption.Format
}

// toDeclare is zero if e's exchange is to be there already.
func (e *entry) toDeclare() exchange {
	if e.declare == "" && e.format == nil || e.exchange == "" {
		return exchange{}
	}
	return exchange{e.destination(), e.declare, e.format}
}

func (x exchange) declareOn(channel *amqp.Channel) error {
	if x.format != nil {
		return x.format.Declare(channel, x.name)
	}
	err := channel.ExchangeDeclare(x.name, string(x.kind), true, false, false, false, nil)
	// Its owner may have given it other settings, or a plugin's kind, which no Key could stand for.
	if d, differs := probe.DifferenceIn(err); differs && (d.Name != "type" || strings.HasPrefix(d.Value, "x-")) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("declaring it as a %s exchange: %w", x.kind, err)
	}
	return nil
}

// declare makes x, or fails the messages that need it. It reports false if the
// link failed.
func (l *lane) declare(ch *channel, x exchange) bool {
	own, err := ch.conn.Channel()
	if err != nil {
		return false
	}
	defer own.Close() //nolint:errcheck // a refusal has closed it already
	err = x.declareOn(own)
	refusal, _ := errtype.As[*amqp.Error](err)
	switch {
	case isLinkFault(err):
		return false
	// An account that may not declare may still publish.
	case err == nil, refusal != nil && refusal.Code == amqp.AccessRefused:
		if len(ch.declared) == maxProbed {
			clear(ch.declared)
		}
		ch.declared[x] = true
	default:
		l.buffer.failWaiting(&l.queue, func(e *entry) bool { return x == e.toDeclare() }, ErrRefused, err)
	}
	return true
}
