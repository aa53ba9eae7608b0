package machine

import (
	"errors"
	"fmt"
	"slices"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

// keylessAfter is how many messages without a key, from the first, look like a mistake.
const keylessAfter = 10

var (
	errKeyless  = fmt.Errorf("the first %d messages have an empty key, and so no order: check what Order.Key reads", keylessAfter)
	errShuffled = errors.New("the broker has sent messages again in another order than at first, and some have started: " +
		"give all replicas the same Prefetch, and change it only while the queue is empty")
	errPriorities = errors.New("messages differ in their AMQP priority, and a quorum queue delivers the higher first: publish them without one")
)

// arrivals watches what one channel of an ordered queue is sent, for signs that
// the broker's own order is not to be relied on.
type arrivals struct {
	channel      *Channel
	carriesCount bool // as from RabbitMQ 4.0

	count    int
	returns  int // of the last
	priority uint8

	keyed     bool // some message has had a key
	uncounted bool // some count includes what happened in another queue
	shuffled  bool
	warned    []string
}

// note returns how often raw has come back to this queue. If it is repairable, a
// shuffle does no harm.
func (a *arrivals) note(raw *amqp.Delivery, key Key, repairable bool) (returns int) {
	b := a.channel.base
	returns = a.returnsOf(raw)
	if a.returns > 0 && returns > a.returns && !a.uncounted {
		if a.shuffled = true; !repairable {
			a.warn("shuffled", errShuffled)
		}
	}
	if b.traits[0].Counted && a.carriesCount && a.count > 0 && raw.Priority != a.priority {
		a.warn("priorities", errPriorities)
	}
	if (b.Foreign || b.traits[0].Limit == brokerLimit) && a.carriesCount && returns >= brokerLimit/2 && returns <= brokerLimit {
		a.warn("limit", fmt.Errorf("a message has gone back to the queue %d times, at restarts or to renew the broker's consumer timeout, "+
			"and RabbitMQ 4 drops it after %d unless the queue has another limit: %s", returns, brokerLimit, wire.DeliveryLimitPolicy("", b.Sources[0].Queue)))
	}
	if a.keyed = a.keyed || key != (Key{}) || b.Order.OneKey; !a.keyed && a.count+1 == keylessAfter {
		a.warn("keyless", errKeyless)
	}
	a.count, a.returns, a.priority = a.count+1, returns, raw.Priority
	return returns
}

func (a *arrivals) returnsOf(raw *amqp.Delivery) int {
	if !raw.Redelivered {
		return 0
	}
	count, carried := deliveryCount(raw), 0
	if acquired, counted := raw.Headers["x-acquired-count"]; counted {
		count = wire.Count(wire.Text(acquired))
	}
	for _, death := range wire.Deaths(raw.Headers) {
		if a.carriesCount && death.Reason != "expired" {
			a.uncounted, carried = true, carried+death.Count
		}
	}
	switch {
	case !a.channel.base.traits[0].Counted:
		return 1
	case count == carried && carried > 0:
		return 0
	default:
		return max(count, 1)
	}
}

// warn says each thing once.
func (a *arrivals) warn(what string, cause error) {
	if !slices.Contains(a.warned, what) {
		a.warned = append(a.warned, what)
		a.channel.base.do(Action{Kind: AtRisk, Channel: a.channel, Cause: cause})
	}
}
