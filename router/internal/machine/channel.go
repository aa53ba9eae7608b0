package machine

import (
	"cmp"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/router/internal/rate"
)

// Channel is one AMQP channel, from its opening to its end. Its delivery tags
// mean nothing on any other.
type Channel struct {
	Source   int
	Suspects bool // it fetches from the suspects queue, and consumes nothing

	base            *base
	acks            acks
	load            load
	runs, active    int // its deliveries that are being handled, and those of them that are not held
	closing, closed bool

	unsynced []func(ok bool)   // wait for a Sync that has not been asked for yet
	replies  [][]func(ok bool) // for each request that is under way
}

// Delivery is one message that the broker has handed over.
type Delivery struct {
	Raw        amqp.Delivery // never changes
	Channel    *Channel
	Worker     int               // of its present run, from 1; or 0 for a park that needs none
	AckedAhead bool              // for at-most-once
	Place      *Place            // nil without an Order
	Past       *delivery.History // without an Order, once it has been postponed; its runs only read it
	Screening  bool              // its present run will get no permit; see [Rate]

	tag        uint64 // 0 once it is answered
	arrived    time.Time
	generation int  // of the consumer that it was sent to
	lingering  bool // it is counted as such by the window

	nacks     int
	notBefore time.Time // after a nack

	rateName string
	rateKey  rate.Key
	screened bool
	crowding bool // its last run was recalled, to leave the workers to other keys
	claim    claim

	run  run
	pass pass

	mark        Mark
	copied      func(ok bool) // while a Copy is under way
	fingerprint fingerprint   // 0 until it is needed
}

// run is the runner's part of a delivery.
type run struct {
	stage   stage
	index   int
	started time.Time
	probe   bool
	listed  bool          // among the process's repeats
	lost    bool          // the broker has its message back
	limit   time.Duration // the consumer timeout that closed its channel, until it counts as an overrun

	waitingSince time.Time     // for a permit, or zero
	waited       time.Duration // for earlier ones
	membership   membership
	calledAt     time.Time // when its batch left, or zero
	shared       bool      // that had other members
}

// took leaves out the waits for permits.
func (r *run) took(now time.Time) time.Duration {
	return cmp.Or(r.waitingSince, now).Sub(r.started) - r.waited
}

// waits reports whether its next attempt has not begun, for want of a permit or a batch.
func (r *run) waits() bool { return !r.waitingSince.IsZero() || !r.membership.joined.IsZero() }

type stage uint8

const (
	idle     stage = iota
	working        // it has a worker
	released       // it has none, and is unsettled
	held           // and will stay so for long
)

func (d *Delivery) identity() fingerprint {
	if d.fingerprint == 0 {
		d.fingerprint = fingerprintOf(d.Channel.base.Sources[d.Channel.Source].Queue, &d.Raw)
	}
	return d.fingerprint
}

// deliveryCount is 0 on a queue that keeps none.
func deliveryCount(raw *amqp.Delivery) int {
	return wire.Count(wire.Text(raw.Headers["x-delivery-count"]))
}

func (c *Channel) receive(raw *amqp.Delivery, key Key) *Delivery {
	c.acks.open(raw.DeliveryTag)
	c.count(1, cap(raw.Body))
	return &Delivery{Raw: *raw, Channel: c, tag: raw.DeliveryTag, arrived: c.base.now, rateName: key.RateName, rateKey: key.Rate}
}

func (c *Channel) count(n, bytes int) {
	c.load.count, c.base.load.count = c.load.count+n, c.base.load.count+n
	c.load.bytes, c.base.load.bytes = c.load.bytes+bytes, c.base.load.bytes+bytes
}

// answer queues d's Ack, Requeue or Reject. Only the first counts, and none once
// the channel has closed.
func (c *Channel) answer(d *Delivery, kind Kind) {
	if d.tag != 0 && !c.closed {
		c.acks.settle(d.tag, kind)
		c.count(-1, -cap(d.Raw.Body))
	}
	d.tag = 0
}

// copy asks for a copy of d, and calls then with the result.
func (c *Channel) copy(d *Delivery, mark *Mark, toWork bool, then func(ok bool)) {
	d.copied = then
	c.base.do(Action{Kind: Copy, Delivery: d, Mark: mark, ToWork: toWork})
}

// afterSync calls then once the broker has read the answers so far, or with false
// if the channel closes first.
func (c *Channel) afterSync(then func(ok bool)) {
	if c.closed || c.closing {
		then(false)
		return
	}
	c.unsynced = append(c.unsynced, then)
}

// request sends all answers and then a, whose reply goes to then.
func (c *Channel) request(a Action, then ...func(ok bool)) {
	c.flush()
	if a.Channel = c; len(then) > 0 {
		c.replies = append(c.replies, then)
	}
	c.base.do(a)
}

func (c *Channel) replied(ok bool) {
	waiting := c.replies[0]
	c.replies = c.replies[1:]
	for _, then := range waiting {
		then(ok)
	}
}

// send ends a step: it sends the answers that are due, or all.
func (c *Channel) send(all bool, prefetch int) {
	switch waiting := c.unsynced; {
	case len(waiting) > 0:
		c.unsynced = nil
		c.request(Action{Kind: Sync}, waiting...)
	case all:
		c.flush()
	default:
		c.acks.sendDue(&c.base.clock, prefetch, c.base.Workers, c.sendAnswer)
	}
}

// lull reports whether answers that have no work behind them are to go out. In a
// flood, a moment without work is no reason for a frame.
func (c *Channel) lull() bool {
	return c.acks.waiting() > 0 && c.base.reached(c.acks.sentAt.Add(ackDelay))
}

func (c *Channel) flush() { c.acks.send(true, c.sendAnswer) }

func (c *Channel) sendAnswer(a answer) {
	c.acks.sentAt = c.base.now
	c.base.do(Action{Kind: a.kind, Channel: c, Tag: a.tag, Multiple: a.multiple})
}

// close returns to the broker what is unanswered, in the order in which it came.
func (c *Channel) close() {
	c.send(true, 0)
	c.request(Action{Kind: Close})
	c.closing = true
}

// end notes that the channel has closed.
func (c *Channel) end() {
	c.closed = true
	c.count(-c.load.count, -c.load.bytes)
	c.replies, c.unsynced = append(c.replies, c.unsynced), nil
	for len(c.replies) > 0 {
		c.replied(false)
	}
}
