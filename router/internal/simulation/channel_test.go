package simulation

import (
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/router/internal/machine"
)

// channel is the network between a machine's channel and the broker. Each way
// keeps its order, and a request holds up the actions behind it.
type channel struct {
	*world
	feed    *feed
	id      *machine.Channel
	queue   *queue
	session session
	number  int
	sentAt  []time.Duration // by tag
	settled map[*job]bool   // as the machine has been told

	actions     []machine.Action
	busy        bool
	lastArrival time.Duration

	severed  bool // nothing more gets through
	reported bool // the machine knows that it has closed
}

func (f *feed) newChannel(id *machine.Channel, q *queue) *channel {
	c := &channel{world: f.world, feed: f, id: id, queue: q, number: len(f.channels), sentAt: []time.Duration{0}, settled: map[*job]bool{}}
	c.session.deliver = func(raw amqp.Delivery) {
		c.sentAt = append(c.sentAt, c.elapsed)
		c.withinLimit(&raw)
		c.reply(func(m *machine.Machine) { m.Delivered(id, &raw, c.keyOf(raw.MessageId)) })
	}
	f.channels[id] = c
	f.world.channels = append(f.world.channels, c)
	return c
}

// reply goes from the broker to the machine.
func (c *channel) reply(event func(*machine.Machine)) {
	c.lastArrival = max(c.lastArrival, c.elapsed+c.latency())
	c.after(c.lastArrival-c.elapsed, func() {
		if !c.severed {
			c.feed.tell(event)
		}
	})
}

func (c *channel) post(a machine.Action) {
	c.actions = append(c.actions, a)
	c.send()
}

func (c *channel) send() {
	if !c.busy && len(c.actions) > 0 {
		c.busy = true
		c.after(c.latency(), c.arrive)
	}
}

// arrive is on the broker's side.
func (c *channel) arrive() {
	for len(c.actions) > 0 && !c.severed && !c.closed() {
		a := c.actions[0]
		if needsLeader := a.Kind == machine.Consume || a.Kind == machine.Fetch || a.Kind == machine.Close; needsLeader && c.queue.frozen {
			c.afterThaw(c.queue, c.arrive)
			return
		}
		if c.actions = c.actions[1:]; a.Kind != machine.Ack && a.Kind != machine.Requeue && a.Kind != machine.Reject {
			c.request(a)
			return
		}
		c.answer(a)
	}
	c.busy = false
}

func (c *channel) closed() bool { return c.session.deliver == nil }

func (c *channel) answer(a machine.Action) {
	settled := c.session.settle(a.Tag, a.Multiple, a.Kind == machine.Requeue)
	c.must(len(settled) > 0, "protocol", "tag %d is unknown on %s", a.Tag, c.queue.name)
	for _, u := range settled {
		switch j := c.jobs[u.id]; a.Kind {
		case machine.Ack:
			c.acked(j)
		case machine.Reject:
			c.after(time.Second, func() { j.workload.work[j.level].publishRejected(u.stored) })
		default:
			c.seen.handedBack++
		}
	}
}

func (c *channel) request(a machine.Action) {
	done := func(event func(*machine.Machine)) {
		c.reply(func(m *machine.Machine) {
			c.busy = false
			event(m)
			c.send()
		})
	}
	switch a.Kind {
	case machine.Sync:
		done(func(m *machine.Machine) { m.Replied(c.id) })
	case machine.Consume:
		c.session.cancel()
		if done(func(m *machine.Machine) { m.Replied(c.id) }); a.Window > 0 {
			c.session.consume(c.queue, a.Window)
		}
	case machine.Fetch:
		var fetched *amqp.Delivery
		var key machine.Key
		if raw, found := c.session.get(c.queue); found {
			fetched, key, c.sentAt = &raw, c.keyOf(raw.MessageId), append(c.sentAt, c.elapsed)
		}
		done(func(m *machine.Machine) { m.Fetched(c.id, fetched, key) })
	default:
		c.closeOnBroker()
		c.reply(func(m *machine.Machine) { c.report(m, 0) })
	}
}

func (c *channel) closeOnBroker() {
	c.session.close()
	c.session.deliver = nil
}

// checkTimeout is the broker's check for an overdue ack.
func (c *channel) checkTimeout() {
	limit := c.feed.workload.ConsumerTimeout
	if len(c.session.unacked) == 0 || c.elapsed-c.sentAt[c.session.unacked[0].tag] < limit {
		return
	}
	c.timedOut(c)
	c.closeOnBroker()
	c.reply(func(m *machine.Machine) { c.report(m, limit) })
}

func (c *channel) report(m *machine.Machine, timeout time.Duration) {
	if !c.reported {
		c.reported, c.severed = true, true
		m.Closed(c.id, timeout)
		c.feed.lost(c)
	}
}
