package consume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"strconv"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/router/internal/machine"
)

// maxBatch is how many deliveries the machine is told of at once.
const maxBatch = 32

var errCancelled = errors.New("the broker cancelled the consumer: its queue was deleted or moved, or a delivery timed out")

// channel carries out the machine's actions for one AMQP channel. A call that the
// broker is slow to answer holds up this channel alone.
type channel struct {
	queue   *queue
	options *Adopted // zero for any other queue
	stepper *stepper
	id      *machine.Channel
	ctx     context.Context // ends with the channel
	end     context.CancelCauseFunc

	counted     bool // it is a quorum queue
	rejectParks bool // see delivery.Control

	makeHandlers sync.Once
	handlers     context.Context // see run.handlerContext

	mu      sync.Mutex
	actions []machine.Action
	posted  chan struct{}

	// The rest is serve's.
	conn       *link.Conn
	amqp       *amqp.Channel
	closed     chan *amqp.Error
	name       string // of the queue, as the broker knows it
	consumed   func() // is called after each change of consumer
	heard      func([]amqp.Delivery)
	closing    func() // nil, or is called before the machine has it closed
	lastTag    uint64
	consumer   int // counts them, and is the present one's tag
	window     int
	deliveries <-chan amqp.Delivery
	batch      []amqp.Delivery
	keys       [maxBatch]machine.Key
	answers    int
	answeredAt time.Time
}

func newChannel(q *queue, s *stepper) *channel {
	c := &channel{queue: q, options: cmp.Or(q.config.Adopted, &Adopted{}), stepper: s, posted: make(chan struct{}, 1)}
	c.ctx, c.end = context.WithCancelCause(context.Background())
	return c
}

func (c *channel) open(conn *link.Conn, name string) (err error) {
	if conn == nil {
		return amqp.ErrClosed
	}
	if c.id != nil && c.id.Suspects {
		c.amqp, err = conn.Channel()
	} else {
		c.amqp, err = conn.LastingChannel(spareChannels)
	}
	if err != nil {
		return fmt.Errorf("opening a channel for queue %q: %w", name, err)
	}
	c.conn, c.name, c.closed = conn, name, c.amqp.NotifyClose(make(chan *amqp.Error, 1))
	return nil
}

// post never waits.
func (c *channel) post(a *machine.Action) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.actions = append(c.actions, *a); len(c.actions) == 1 {
		select {
		case c.posted <- struct{}{}:
		default:
		}
	}
}

// take trades a slice that has been dealt with for the actions that wait.
func (c *channel) take(spare []machine.Action) []machine.Action {
	c.mu.Lock()
	defer c.mu.Unlock()
	actions := c.actions
	c.actions = spare[:0]
	return actions
}

// serve returns why the channel was lost, or nil if the machine closed it.
func (c *channel) serve() error {
	err := c.loop()
	if err == nil {
		c.end(amqp.ErrClosed)
		if c.awaitAnswers(); c.closing != nil {
			c.closing()
		}
		_ = c.amqp.Close() // if the answers are lost, the messages come again
		c.report(nil)
		return nil
	}
	if c.amqp.IsClosed() {
		if reason := <-c.closed; reason != nil {
			err = reason
		}
	}
	c.report(err)
	_ = c.amqp.Close() // it may be open still
	return err
}

func (c *channel) report(cause error) {
	c.end(cause)
	c.stepper.tell(func(m *machine.Machine) {
		if errors.Is(cause, errCancelled) {
			m.Cancelled(c.id)
		} else {
			m.Closed(c.id, consumerTimeoutIn(cause))
		}
	})
}

func (c *channel) loop() error {
	var actions []machine.Action
	for {
		select {
		case <-c.posted:
			actions = c.take(actions)
			if closing, err := c.performAll(actions); closing || err != nil {
				return err
			}
		case raw, open := <-c.deliveries:
			if !c.receive(raw, open) {
				return errCancelled
			}
		case reason := <-c.closed:
			if reason == nil {
				return amqp.ErrClosed
			}
			return reason
		case <-c.ctx.Done():
			// If the feed has given up on a slow broker, its acks are still worth sending.
			_, _ = c.performAll(c.take(actions))
			return context.Cause(c.ctx)
		}
	}
}

// receive takes raw and those that are ready behind it. It reports false if the
// deliveries have ended.
func (c *channel) receive(raw amqp.Delivery, open bool) bool {
	for ready := true; open && ready; {
		if c.batch = append(c.batch, raw); len(c.batch) == maxBatch {
			break
		}
		select {
		case raw, open = <-c.deliveries:
		default:
			ready = false
		}
	}
	c.tellBatch()
	return open
}

func (c *channel) tellBatch() {
	c.heard(c.batch)
	for i := range c.batch {
		c.lastTag = c.batch[i].DeliveryTag
		c.keys[i] = c.queue.keyOf(&c.batch[i])
		c.queue.stalls.arrived(c.queue, &c.batch[i])
	}
	c.stepper.tell(func(m *machine.Machine) {
		for i := range c.batch {
			m.Delivered(c.id, &c.batch[i], c.keys[i])
		}
	})
	clear(c.keys[:len(c.batch)])
	clear(c.batch)
	c.batch = c.batch[:0]
}

func (c *channel) performAll(actions []machine.Action) (closing bool, err error) {
	for len(actions) > 0 && err == nil {
		c.conn.Batch(func() { actions, err = c.answer(actions) })
		if len(actions) == 0 || err != nil {
			break
		}
		switch a := actions[0]; a.Kind {
		case machine.Close:
			return true, nil
		case machine.Consume:
			err = c.consume(a.Window, a.Overlap && c.window > 0)
		case machine.Sync:
			if err = c.sync(); err == nil {
				c.stepper.tell(func(m *machine.Machine) { m.Replied(c.id) })
			}
		case machine.Fetch:
			err = c.fetch()
		}
		actions = actions[1:]
	}
	return false, err
}

// answer sends the answers at the head of actions, and returns the rest.
func (c *channel) answer(actions []machine.Action) (rest []machine.Action, err error) {
	for ; len(actions) > 0 && err == nil; actions = actions[1:] {
		switch a := &actions[0]; a.Kind {
		case machine.Ack:
			err = c.amqp.Ack(a.Tag, a.Multiple)
		case machine.Requeue, machine.Reject:
			err = c.amqp.Nack(a.Tag, false, a.Kind == machine.Requeue)
		default:
			return actions, nil
		}
		c.answers, c.answeredAt = c.answers+1, time.Now()
	}
	return actions, err
}

func (c *channel) consume(window int, overlap bool) (err error) {
	oldTag, old := c.tag(), c.deliveries
	if c.window > 0 && !overlap {
		if err = c.amqp.Cancel(c.tag(), false); err == nil {
			for raw := range c.deliveries {
				c.receive(raw, true)
			}
		}
	}
	c.consumer, c.window, c.deliveries = c.consumer+1, window, nil
	if err == nil && window > 0 {
		if err = c.sync(); err == nil {
			c.deliveries, err = c.amqp.Consume(c.name, c.tag(), false, c.options.Exclusive, false, false, c.arguments())
		}
	}
	if err == nil && overlap {
		err = c.overlap(oldTag, old)
	}
	if err != nil {
		return fmt.Errorf("consuming queue %q: %w", c.queue.name, err)
	}
	c.stepper.tell(func(m *machine.Machine) { m.Replied(c.id) })
	c.queue.stalls.consumes(c.queue, c.conn, window > 0)
	c.consumed()
	return nil
}

// arguments add the default priority, which a stream refuses. One may have taken the queue's
// place during a pause.
func (c *channel) arguments() amqp.Table {
	arguments := amqp.Table{"x-priority": 0}
	maps.Copy(arguments, c.options.Arguments)
	return arguments
}

func (c *channel) tag() string { return cmp.Or(c.options.Tag, strconv.Itoa(c.consumer)) }

// sync sets the prefetch of the next consumer. The reply shows that the broker
// has read all that went before.
func (c *channel) sync() error { return c.amqp.Qos(max(c.window, 1), 0, false) }

func (c *channel) fetch() error {
	raw, found, err := c.amqp.Get(c.name, false)
	if err != nil {
		return err
	}
	var fetched *amqp.Delivery
	var key machine.Key
	if found {
		fetched, key = &raw, c.queue.keyOf(&raw)
	}
	c.stepper.tell(func(m *machine.Machine) { m.Fetched(c.id, fetched, key) })
	return nil
}

// awaitAnswers is for a quorum queue. With more than 32 answers on their way to
// it, the channel sets further ones aside, and drops them if it closes.
func (c *channel) awaitAnswers() {
	q := c.queue
	switch {
	case !c.counted || c.answers <= 32 || q.config.Prefetch <= 32 || time.Since(c.answeredAt) > 5*time.Second:
	case q.config.Order != nil && !q.config.ofOthers() && c.window > 0 && c.conn.AllowsConsumers(2):
		// A standby is sent nothing, and the queue answers it only after what went before.
		if _, err := c.amqp.Consume(c.name, "standby", false, false, false, false, nil); err == nil {
			_ = c.amqp.Cancel("standby", false)
		}
	case q.layout.SingleActiveConsumer || c.options.SingleActive || q.config.Workers == 1 || q.config.Order != nil || c.id.Suspects:
		time.Sleep(backoff.Pause) // a fetch is refused, changes the order, or looks like a death
	default:
		// It is answered only after what went before it. Closing returns what it finds.
		_, _, _ = c.amqp.Get(c.name, false)
		_ = c.sync()
	}
}

var timeoutUsed = regexp.MustCompile(`timed out\. Timeout value used: (\d{1,12}) ms`)

// consumerTimeoutIn returns the limit that the broker names as it closes a channel
// for an overdue ack, or 0.
func consumerTimeoutIn(err error) time.Duration {
	if e, ok := errtype.As[*amqp.Error](err); ok && e.Code == amqp.PreconditionFailed {
		if match := timeoutUsed.FindStringSubmatch(e.Reason); match != nil {
			ms, _ := strconv.ParseInt(match[1], 10, 64) // the pattern bounds it
			return time.Duration(ms) * time.Millisecond
		}
	}
	return 0
}
