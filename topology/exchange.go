package topology

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/probe"
)

// argKind is what the broker calls an exchange's kind in a conflict.
const argKind = "type"

// onlyFeedsWork reports whether the exchange does no more than bring work. Then it may be
// anybody's, and have any settings. One that leads to a side queue must be as planned.
func (p Plan) onlyFeedsWork(exchange PlannedExchange) bool {
	bound := false
	for _, b := range p.Bindings {
		if b.Exchange != exchange.Name {
			continue
		}
		if b.ToExchange != "" || slices.ContainsFunc(p.Queues, func(q PlannedQueue) bool { return q.Name == b.Queue && q.Role != RoleWork }) {
			return false
		}
		bound = true
	}
	return bound && exchange.Alternate == ""
}

// declareExchange makes do with one that exists otherwise, if it may be anybody's.
func (d *declarer) declareExchange(exchange PlannedExchange, anybodys bool) error {
	if exchange.Existing {
		return nil
	}
	r := resource{exchangeResource, exchange.Name}
	var arguments amqp091.Table
	if exchange.Alternate != "" {
		arguments = amqp091.Table{"alternate-exchange": exchange.Alternate}
	}
	err := d.call(func(ch *amqp091.Channel) error {
		return ch.ExchangeDeclare(exchange.Name, string(exchange.Kind), true, false, false, false, arguments)
	})
	conflict, mayGoOn := asConflict(r, err), d.open != nil
	switch {
	case mayGoOn && anybodys && refusal(err, amqp091.AccessRefused) != nil && !errors.Is(d.check(r, Everything), ErrMissing):
		return nil // binding needs no more than read
	case conflict == nil:
		return explain("declaring "+r.String(), "configure on it", err)
	case mayGoOn && anybodys && conflict.Argument != argKind: // which the broker compares first
		return nil
	case mayGoOn && conflict.Argument == "alternate-exchange" && exchange.Alternate == "":
		// The broker compares this last, so all else agrees, and where the
		// exchange's owner sends unroutable messages is no concern of ours.
		return nil
	default:
		conflict.Fix = exchangeFix(conflict.Argument, anybodys)
		return conflict
	}
}

// checkKind is for an exchange that is not declared. It takes the Kind on trust if the account
// may not ask, or if it is a plugin's: RabbitMQ 3 closes the connection for one that it lacks.
func checkKind(open probe.Opener, exchange PlannedExchange) error {
	if !exchange.Kind.builtIn() || strings.HasPrefix(exchange.Name, reservedPrefix) {
		return nil
	}
	d, err := probe.Exchange(open, exchange.Name, string(exchange.Kind))
	if err != nil {
		return unexplained(fmt.Sprintf("checking the kind of exchange %q", exchange.Name), err)
	}
	if d.Name != argKind {
		return nil
	}
	conflict := &ConflictError{Exchange: exchange.Name, Argument: argKind, Fix: "set Kind to the existing type, or leave it out"}
	if !d.Cut {
		conflict.Wanted, conflict.Existing = fmt.Sprintf("%q", exchange.Kind), fmt.Sprintf("%q", d.Value)
	}
	return conflict
}

func exchangeFix(argument string, anybodys bool) string {
	switch {
	case argument == argKind && anybodys:
		return "set Kind to the existing type, and for a plugin's type set Binding.Existing too, or use another exchange"
	case argument == argKind:
		return "set Kind to the existing type, or use another exchange"
	case anybodys:
		return "set Binding.Existing to bind to it as it is"
	}
	return "Millrace needs a plain durable exchange here: use another exchange, or delete this one so that it is declared anew"
}
