package probe

import (
	"cmp"
	"maps"
	"strconv"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

// Type is a queue's, as x-queue-type spells it, or "" if it is not known.
type Type string

// The types.
const (
	Classic Type = "classic"
	Quorum  Type = "quorum"
	Stream  Type = "stream"
)

const (
	argType  = "x-queue-type"
	argLimit = "x-delivery-limit"

	// No queue can be created with this argument: it is for streams alone, which refuse
	// the value (and crash the channel on one without digits). On a queue of another type
	// that exists, it is not compared.
	argMaxAge, noAge = "x-max-age", "0s"

	maxDifferences = 20 // the broker compares fewer arguments
)

// TypeOf needs only read on the queue. It asks to consume as from a stream, which another
// type refuses by name, and with no prefetch, which a stream refuses.
func TypeOf(open Opener, queue string) (Type, error) {
	refusal, err := open.ask(func(ch *amqp.Channel) error {
		_, err := ch.Consume(queue, "", false, false, false, false, amqp.Table{"x-stream-offset": "next"})
		return err
	})
	switch {
	case err != nil:
		return "", err
	case refusal == nil: // the broker has a default prefetch
		return Stream, nil
	case strings.HasPrefix(refusal.Reason, "PRECONDITION_FAILED - consumer prefetch count is not set"):
		return Stream, nil
	case strings.HasSuffix(refusal.Reason, "rabbit_quorum_queue"):
		return Quorum, nil
	case strings.HasSuffix(refusal.Reason, "rabbit_classic_queue"):
		return Classic, nil
	}
	return "", nil
}

// WouldBeStream reports whether a queue does not exist, and would become a stream if it
// were declared with no arguments.
func WouldBeStream(open Opener, queue string) (bool, error) {
	refusal, err := open.ask(func(ch *amqp.Channel) error {
		_, err := ch.QueueDeclare(queue, true, false, false, false, amqp.Table{argMaxAge: noAge})
		return err
	})
	return refusal != nil && strings.HasSuffix(refusal.Reason, "invalid_max_age"), err
}

// Queue is what is known of one.
type Queue struct {
	Type       Type
	AutoDelete bool

	// Arguments are those that the broker compares, as far as they are known.
	Arguments amqp.Table

	// Confirmed says that nothing is left unknown. That takes configure on the queue.
	Confirmed bool
}

// Describe is for a queue that exists. It declares it with the arguments that are guessed, and
// adopts each difference that the broker names, so a good guess saves requests.
func Describe(open Opener, name string, guess amqp.Table) (q Queue, err error) {
	if q.Type, err = TypeOf(open, name); err != nil || q.Type == Stream {
		return q, err
	}
	q.Arguments = amqp.Table{}
	durable, tried := true, amqp.Table{}
	maps.Copy(tried, guess)
	if tried[argMaxAge] = noAge; q.Type != "" {
		tried[argType] = string(q.Type)
	}
	for range maxDifferences {
		refusal, err := open.ask(func(ch *amqp.Channel) error {
			_, err := ch.QueueDeclare(name, durable, q.AutoDelete, false, false, tried)
			return err
		})
		switch d, differs := DifferenceIn(refusal); {
		case refusal == nil && err == nil:
			delete(tried, argMaxAge)
			return Queue{Type: cmp.Or(q.Type, Type(wire.Text(tried[argType]))), AutoDelete: q.AutoDelete, Arguments: tried, Confirmed: true}, nil
		case d.Name == "durable":
			durable = !durable
		case d.Name == "auto_delete":
			q.AutoDelete = !q.AutoDelete
		case !differs, d.Cut:
			return q, err
		case d.Absent:
			delete(tried, d.Name)
		default:
			tried[d.Name], q.Arguments[d.Name] = d.argument(), d.argument()
		}
	}
	return q, nil
}

// argument gives the value its type back.
func (d Difference) argument() any {
	if d.Name == "x-single-active-consumer" {
		return d.Value == "true"
	}
	if n, err := strconv.ParseInt(d.Value, 10, 64); err == nil && !strings.HasPrefix(d.Name, "x-dead-letter-") {
		return n
	}
	return d.Value
}

// Expires reports whether the broker deletes the queue once it has no consumer, at once or later.
func (q Queue) Expires() bool { return q.AutoDelete || q.Arguments["x-expires"] != nil }

// DeadLetters returns where the queue's own arguments send what it gives up.
func (q Queue) DeadLetters() (exchange, key string, ok bool) {
	exchange, ok = q.Arguments["x-dead-letter-exchange"].(string)
	return exchange, wire.Text(q.Arguments["x-dead-letter-routing-key"]), ok
}

// HasOwnLimit reports whether its arguments give a delivery limit.
func (q Queue) HasOwnLimit() bool { return q.Arguments[argLimit] != nil }

// DeliveryLimit is how often the queue takes a message back before it gives it up, on a broker
// of this version, or 0 for no limit worth minding. A policy, which AMQP does not show, may change it.
func (q Queue) DeliveryLimit(version string) int {
	own, has := q.Arguments[argLimit]
	limit, _ := strconv.Atoi(wire.Text(own))
	switch {
	case q.Type == Classic, limit < 0, int64(limit) >= wire.DeliveryLimit, !has && strings.HasPrefix(version, "3."):
		return 0
	case has:
		return limit
	}
	return wire.DefaultDeliveryLimit
}
