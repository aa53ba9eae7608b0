package consume

import (
	"errors"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
)

const (
	// excuse is how long redeliveries are blamed on this process, after it has
	// lost a channel or handed messages back.
	excuse = 2 * time.Minute

	// ackDelay is how long an ack may wait for others to share its frame.
	ackDelay = 10 * time.Millisecond

	firstRetry, lastRetry = 100 * time.Millisecond, time.Second
)

var errCancelled = errors.New("the broker cancelled the consumer: its queue was deleted or moved, or a delivery timed out")

// run is the owner:
//
//	opening -> waiting for Begin -> serving <-> reopening
//	                                   |            |
//	                                   +-> waiting for handlers -> done
//
// Only a refusal before the first serving is final.
func (c *consumer) run() {
	defer c.feed.levelDone()
	defer c.tasks.Wait()
	defer c.abort() // frees the contexts
	defer c.stop()
	if err := c.start(); err != nil {
		c.endSession()
		if c.feed.begun.Load() && c.stopping.Err() == nil {
			// A late shard has refused the login. The others carry on.
			c.emit(millrace.Event{Kind: millrace.EventInterrupted, Err: err})
			<-c.stopping.Done()
		}
		c.feed.started <- start{c, err}
		return
	}
	for failures := 0; c.session != nil; failures++ {
		began := time.Now()
		err := c.serve()
		c.endSession()
		if c.stopping.Err() != nil {
			break
		}
		lost := time.Now()
		c.emit(millrace.Event{Kind: millrace.EventInterrupted, Err: err})
		if lost.Sub(began) > time.Second {
			failures = 0
		} else {
			backoff.Sleep(c.stopping, backoff.Exponential(failures, firstRetry, lastRetry))
		}
		if c.open(false, true) == nil {
			c.excusedUntil = time.Now().Add(excuse)
			c.emit(millrace.Event{Kind: millrace.EventRecovered, Duration: time.Since(lost)})
		}
	}
	for c.readMail(nil); c.carried > 0; c.readMail(nil) {
		<-c.mail.bell
	}
}

func (c *consumer) start() error {
	if err := c.open(true, false); err != nil {
		return err
	}
	c.warnOfBrokerLimits()
	c.feed.started <- start{c, nil}
	select {
	case <-c.begin:
	case <-c.stopping.Done():
		return ErrStopped
	}
	if err := c.adjustIntake(); err != nil {
		c.endSession()
		if err := c.open(true, true); err != nil {
			return err
		}
	}
	c.show()
	c.feed.started <- start{c, nil}
	return nil
}

// serve returns when the session has failed, or with nil when it has drained.
func (c *consumer) serve() error {
	s := c.session
	c.tasks.Go(func() { c.watch(s) })
	alarm := time.NewTimer(time.Hour)
	defer alarm.Stop()
	var alarmAt time.Time
	var notices []notice
	stopping := c.stopping.Done()

	for {
		notices = c.readMail(notices)
		if err := c.adjustIntake(); err != nil {
			return err
		}
		if err := c.dispatch(); err != nil {
			return err
		}
		if err := s.sendAcks(c.active == 0 && len(c.backlog) == 0); err != nil {
			return err
		}
		if c.stopping.Err() != nil && c.carried == 0 {
			return nil
		}
		c.show()
		if next := c.nextAlarm(); !next.IsZero() && !next.Equal(alarmAt) {
			alarmAt = next
			alarm.Reset(time.Until(next))
		}

		select {
		case <-c.mail.bell:
		case raw, open := <-s.deliveries:
			if !c.receive(raw, open) {
				return s.failure(errCancelled)
			}
		case <-alarm.C:
			alarmAt = time.Time{}
		case <-stopping:
			stopping = nil
		case <-s.ctx.Done():
			return s.failure(amqp.ErrClosed)
		}
	}
}

// nextAlarm is the earliest time at which there is work to do unasked, or zero.
func (c *consumer) nextAlarm() time.Time {
	if due := c.session.acksDue; !due.IsZero() {
		return due // the others can wait that long
	}
	var next time.Time
	consider := func(t time.Time) {
		if !t.IsZero() && (next.IsZero() || t.Before(next)) {
			next = t
		}
	}
	consider(c.session.suspendedUntil)
	if c.session.window > 0 {
		consider(c.trials.restUntil)
	}
	return next
}

// receive takes raw and all that are ready behind it. It reports false if the
// deliveries have ended.
func (c *consumer) receive(raw amqp.Delivery, open bool) bool {
	for open {
		c.accept(raw)
		select {
		case raw, open = <-c.session.deliveries:
		default:
			return true
		}
	}
	return false
}

func (c *consumer) accept(raw amqp.Delivery) {
	s := c.session
	s.ledger.open(raw.DeliveryTag)
	c.backlog = append(c.backlog, &parcel{consumer: c, session: s, generation: s.generation, raw: raw})
}

// endSession closes the channel, which returns what is unacked. Handlers that
// are running finish, but nothing they do is sent to a later channel.
func (c *consumer) endSession() {
	if c.session == nil {
		return
	}
	c.feed.pool.rest(c.rank)
	c.session.close()
	c.session, c.backlog = nil, nil
	c.show()
}
