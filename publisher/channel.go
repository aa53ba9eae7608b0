package publisher

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/link"
)

// renewAfter is the age at which a channel that has had a nack is replaced. One
// that first met a quorum queue during an election may nack it for good.
const renewAfter = 500 * time.Millisecond

var (
	errNack        = errors.New("a queue did not take it: it is full, or has failed")
	errNackedAgain = fmt.Errorf("it was sent twice, and %w", errNack)
)

// channel is an AMQP channel in confirm mode, with the messages in flight on it.
type channel struct {
	*amqp.Channel
	conn    *link.Conn
	returns chan amqp.Return
	ended   chan *amqp.Error
	cause   *amqp.Error // what came from ended
	settle  func(e *entry, outcome, cause error)

	flights []flight // in the order sent
	written int
	probed  probed
	settled bool // whether any flight has had its outcome

	declared   map[exchange]bool
	undeclared exchange // what the first in the queue waits for
	prepared   prepared
	unprepared *delayed // what the first in the queue waits for
	madeWayFor *delayed // it was prepared for, before the wait for this channel

	stall    stall
	pulse    pulse
	leaving  leaving
	rationed bool // it is closed when idle

	openedAt    time.Time
	nackedAt    time.Time                              // of the first nack; zero if there was none
	passOn      func(*entry) (passed, everywhere bool) // nil without shards
	failingOver bool                                   // whether a nack is put down to an election, and sent again
}

// flight is one sending of an entry.
type flight struct {
	*entry
	// The client's other way to confirm, NotifyPublish, turns a nack into an
	// ack when the two come in certain orders.
	confirm    *amqp.DeferredConfirmation
	sentAt     time.Time
	index      int // how many were written before it
	probe      bool
	confirmed  bool
	turnedDown bool // and it is to be sent again
	returned   error
}

func openChannel(conn *link.Conn, settle func(e *entry, outcome, cause error), confirms bool) (*channel, error) {
	ch, err := conn.Channel()
	if err != nil {
		return nil, err
	}
	if confirms {
		err = ch.Confirm(false)
	}
	if err != nil {
		_ = ch.Close() // the first error says more
		return nil, err
	}
	return &channel{
		Channel: ch, conn: conn, settle: settle, declared: map[exchange]bool{}, openedAt: time.Now(), rationed: conn.Rationed(),
		probed: probed{sizes: map[string]int{}, targets: map[target]bool{}},
		// The client drops a return that it cannot hand over, which would pass
		// for success. With room for the whole window it always can.
		returns: ch.NotifyReturn(make(chan amqp.Return, window)),
		ended:   ch.NotifyClose(make(chan *amqp.Error, 1)),
	}, nil
}

// publish fails only if the channel or its connection has.
func (c *channel) publish(e *entry) error {
	publishing := e.publishing
	if e.delayed != nil {
		publishing.Headers = e.headersNow()
	}
	if e.needsCaller() {
		if err := c.requireCaller(e); err != nil {
			return err
		}
	}
	confirm, err := c.PublishWithDeferredConfirm(e.exchange, e.key, e.mandatory && !e.needsCaller(), false, publishing)
	if err != nil {
		return err
	}
	if c.written++; c.written == window {
		c.pulse.spent.Store(true)
	}
	if confirm == nil {
		c.settled = true
		c.settle(e, nil, nil)
		return nil
	}
	probe := !c.probed.covers(e)
	if probe {
		c.probed.add(e)
	}
	c.flights = append(c.flights, flight{entry: e, confirm: confirm, sentAt: time.Now(), index: c.written - 1, probe: probe})
	if len(c.flights) == 1 {
		c.noteOldest()
	}
	return nil
}

func (c *channel) noteOldest() {
	var age time.Duration
	if len(c.flights) > 0 {
		age = max(c.flights[0].sentAt.Sub(c.openedAt), 1)
	}
	c.pulse.oldest.Store(int64(age))
}

// collect settles the flights that the broker has answered. A return comes before
// its confirm, so the order matters: see the confirms, then read the returns.
func (c *channel) collect() {
	for i := range c.flights {
		c.flights[i].confirmed = chans.IsClosed(c.flights[i].confirm.Done())
	}
	for len(c.returns) > 0 {
		markReturned(c.flights, <-c.returns)
	}
	// The client marks a channel closed, then nacks all that is in flight. Those
	// nacks are not the broker's.
	open := !c.IsClosed()

	left := c.flights[:0]
	for _, f := range c.flights {
		acked := f.confirmed && f.confirm.Acked()
		switch {
		case acked && f.returned != nil:
			if f.turnedDown = c.unroutable(f); f.turnedDown {
				c.nackedAt, left = cmp.Or(c.nackedAt, time.Now()), append(left, f)
			}
		case acked:
			c.settle(f.entry, nil, nil)
		case f.confirmed && open:
			if c.nackedAt.IsZero() {
				c.nackedAt = time.Now()
			}
			switch {
			case f.resent:
				c.settle(f.entry, ErrRefused, errNackedAgain)
			case c.failingOver:
				f.turnedDown = true
				left = append(left, f)
			default:
				c.settle(f.entry, ErrRefused, errNack)
			}
		default:
			left = append(left, f)
		}
	}
	c.settled = c.settled || len(left) < len(c.flights)
	clear(c.flights[len(left):])
	c.flights = left
	c.noteOldest()
}

// unroutable deals with a flight that was returned, unless it is to be sent again.
func (c *channel) unroutable(f flight) (again bool) {
	if c.passOn != nil {
		passed, everywhere := c.passOn(f.entry)
		if passed {
			return false
		}
		// A shard that has just joined may not have been given its queues yet.
		if c.failingOver && f.route != replyRoute && (!everywhere || !f.optional) {
			return true
		}
	}
	if f.optional {
		c.settle(f.entry, nil, nil)
	} else {
		c.settle(f.entry, ErrUnroutable, f.returned)
	}
	return false
}

// retiring reports whether the channel is to send no more.
func (c *channel) retiring() bool {
	return !c.nackedAt.IsZero() && (c.failingOver || time.Since(c.openedAt) > renewAfter)
}

// retired reports whether it has also had its answers, or the time for them.
func (c *channel) retired() bool {
	if !c.retiring() {
		return false
	}
	return !c.unanswered() || time.Since(c.flights[len(c.flights)-1].sentAt) > 2*time.Second
}

func (c *channel) unanswered() bool {
	return slices.ContainsFunc(c.flights, func(f flight) bool { return !f.confirmed })
}

// close leaves in flights those whose fate is unknown, and returns the error
// that closed the channel, if one did.
func (c *channel) close() *amqp.Error {
	_ = c.Close() // whatever it says, the channel is closed
	c.cause = cmp.Or(c.cause, <-c.ended)
	c.collect()
	return c.cause
}
