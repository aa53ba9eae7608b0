package machine

import (
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/delivery"
)

// Traits are what a source's queue is really like. They start as the [Config] says.
type Traits struct {
	Counted      bool // it counts redeliveries: it is a quorum queue
	Limit        int  // of those, after which it may delete a message; 0 for none
	KeepConsumer bool // the broker may delete it if it has no consumer

	refusedFrom int // the size from which the broker refuses a copy, or 0
}

func (c *Config) traits() Traits {
	t := Traits{Counted: c.Counted, KeepConsumer: c.KeepConsumer}
	if c.Order != nil && c.Order.Limited {
		t.Limit = brokerLimit
	}
	return t
}

// Learn reports what the driver has found out, while the source has no channel.
func (m *Machine) Learn(source int, t Traits) {
	m.base.traits[source] = t
	// A single active consumer cannot narrow its window later, so it takes only what can start
	// within two fifths of the returns. With an order, a lower prefetch could shuffle the queue.
	if c := &m.base.Config; c.Rate != nil && !c.Rate.Keyed && c.SingleActive && c.Order == nil && !c.Serial && c.Foreign && t.Counted && t.Limit > 0 {
		c.Prefetch = int(min(float64(c.Prefetch), 1+c.Rate.PerSecond*c.ConsumerTimeout.Seconds()*float64(t.Limit)/5))
	}
}

// TooLarge comes before [Machine.Copied], if the broker refused the copy for its size limit.
func (m *Machine) TooLarge(d *Delivery, limit int) {
	m.base.traits[d.Channel.Source].refusedFrom = min(limit+1, len(d.Raw.Body))
}

// nearLimit returns the cause for parking a delivery that the queue is about to delete, or nil.
func (t *Traits) nearLimit(raw *amqp.Delivery) error {
	if !raw.Redelivered {
		return nil
	}
	return delivery.NearLimit(deliveryCount(raw), t.Limit)
}

// lastChance reports whether such a delivery cannot wait for those ahead of it.
func (t *Traits) lastChance(d *Delivery) bool { return deliveryCount(&d.Raw) >= t.Limit-1 }

// tooLarge reports whether the broker is known to refuse a copy of d.
func (d *Delivery) tooLarge() bool {
	from := d.Channel.base.traits[d.Channel.Source].refusedFrom
	return from > 0 && len(d.Raw.Body) >= from
}
