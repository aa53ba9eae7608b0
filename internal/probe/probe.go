// Package probe finds out what a queue or an exchange on the broker is like. AMQP has
// no way to ask, but the broker gives its reason for a refusal. So each probe is a request
// that cannot create, change or take anything, and leaves a line in the broker's log.
//
// A probe's error is that of the link. What the broker does not tell, because the account
// lacks permission or because it cuts its reason at 255 bytes, is left unknown.
package probe

import (
	"fmt"
	"regexp"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/errtype"
)

// Opener opens a channel. Each request needs its own, since a refusal closes it.
type Opener func() (*amqp.Channel, error)

// ask returns the broker's refusal of a request, or nil if there was none.
func (open Opener) ask(request func(*amqp.Channel) error) (*amqp.Error, error) {
	channel, err := open()
	if err != nil {
		return nil, fmt.Errorf("opening a channel: %w", err)
	}
	defer channel.Close()
	err = request(channel)
	if refusal, ok := errtype.As[*amqp.Error](err); ok && refusal.Server && refusal.Recover {
		return refusal, nil
	}
	return nil, err
}

// Difference is the first thing in which a declaration differs from what exists.
type Difference struct {
	// Name is an argument's, or "type", "durable", "auto_delete" or "internal".
	Name string

	// Value is the broker's, unless it has none or its reason was Cut short.
	Value       string
	Absent, Cut bool

	// Forbidden says that nothing was compared, since the account may not declare.
	Forbidden bool
}

var (
	differenceName  = regexp.MustCompile(`^PRECONDITION_FAILED - inequivalent arg '([^']+)'`)
	differenceValue = regexp.MustCompile(`(?s) but current is (?:(none)|'(.*)'|the value '(.*)' of type '\w+')$`)
)

// DifferenceIn reports false unless err refuses a declaration for a difference.
func DifferenceIn(err error) (Difference, bool) {
	refusal, _ := errtype.As[*amqp.Error](err)
	if refusal == nil {
		return Difference{}, false
	}
	name := differenceName.FindStringSubmatch(refusal.Reason)
	if name == nil {
		return Difference{}, false
	}
	value := differenceValue.FindStringSubmatch(refusal.Reason)
	if value == nil {
		return Difference{Name: name[1], Cut: true}, true
	}
	d := Difference{Name: name[1], Value: value[2] + value[3], Absent: value[1] != ""}
	if d.Name == "type" {
		d.Value = strings.Trim(d.Value, "'") // Erlang quotes a plugin's kind once more
	}
	return d, true
}

// Exchange compares an exchange with a plain, durable one of a kind that the broker has.
// The Name is "" if they agree, if there is no such exchange, or if the account may not ask.
func Exchange(open Opener, name, kind string) (Difference, error) {
	// No exchange can be created with this argument, and it is compared last.
	const alternate = "alternate-exchange"
	refusal, err := open.ask(func(ch *amqp.Channel) error {
		return ch.ExchangeDeclare(name, kind, true, false, false, false, amqp.Table{alternate: false})
	})
	if refusal != nil && refusal.Code == amqp.AccessRefused {
		return Difference{Forbidden: true}, nil
	}
	if d, _ := DifferenceIn(refusal); d.Name != alternate || !d.Absent {
		return d, err
	}
	return Difference{}, nil
}
