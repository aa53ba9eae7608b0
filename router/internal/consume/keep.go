package consume

import (
	"cmp"
	"errors"
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router/internal/machine"
)

// This file is for a queue that the broker may delete if it is without a consumer.

var errStopgap = errors.New("the queue would be deleted without a consumer, so one stayed while the channel was renewed, " +
	"and the message that it held may come after later ones: give the queue a single active consumer, or no auto-delete and x-expires")

// overlap cancels a consumer after the next has started. The machine needs deliveries in the order
// of their tags, so the old one's last are merged with the new one's first.
func (c *channel) overlap(tag string, old <-chan amqp.Delivery) error {
	if err := c.amqp.Cancel(tag, false); err != nil {
		return err
	}
	var both []amqp.Delivery
	for raw := range old {
		both = append(both, raw)
	}
	if len(both) == 0 {
		return nil
	}
	giveUp := time.After(machine.CopyTimeout) // an earlier cancel may have left a gap in the tags
	for last, more := both[len(both)-1].DeliveryTag, true; more && c.lastTag+uint64(len(both)) < last; {
		select {
		case raw, open := <-c.deliveries:
			if more = open && raw.DeliveryTag < last; open {
				both = append(both, raw)
			}
		case <-giveUp:
			more = false
		}
	}
	slices.SortFunc(both, func(a, b amqp.Delivery) int { return cmp.Compare(a.DeliveryTag, b.DeliveryTag) })
	for batch := range slices.Chunk(both, maxBatch) {
		c.batch = append(c.batch, batch...)
		c.tellBatch()
	}
	return nil
}

// stopgap is a consumer for the time between two channels of an ordered queue.
type stopgap struct {
	channel    *amqp.Channel // nil while there is none
	deliveries <-chan amqp.Delivery
}

// start comes before c is closed. The broker refuses it beside an exclusive consumer.
func (g *stopgap) start(c *channel) {
	if g.channel != nil {
		return
	}
	var err error
	if g.channel, err = c.conn.Channel(); err == nil && g.channel.Qos(1, 0, false) == nil {
		g.deliveries, _ = g.channel.Consume(c.name, "stopgap", false, false, false, false, nil)
	}
}

// end returns what it was sent to the queue.
func (g *stopgap) end(q *queue) {
	if g.channel == nil {
		return
	}
	sent := false
	if g.deliveries != nil && g.channel.Cancel("stopgap", false) == nil {
		for range g.deliveries {
			sent = true
		}
	}
	_ = g.channel.Close() // it has nothing to answer
	if *g = (stopgap{}); sent && !q.layout.SingleActiveConsumer {
		q.emit(millrace.Event{Kind: millrace.EventOrderAtRisk, Err: errStopgap})
	}
}
