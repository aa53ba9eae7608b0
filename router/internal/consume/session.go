package consume

import (
	"context"
	"errors"
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/topology"
)

// session is one channel. Its delivery tags mean nothing on any other.
type session struct {
	consumer *consumer
	conn     *link.Conn
	channel  *amqp.Channel
	ctx      context.Context // ends with the channel, and has the broker's reason
	end      context.CancelCauseFunc

	ledger     ledger
	answeredAt time.Time
	acksDue    time.Time // zero if none waits

	window         int // the prefetch of the present consumer; 0 if there is none
	generation     int // counts consumers, and is the present one's tag
	held           int // deliveries of the present consumer
	deliveries     <-chan amqp.Delivery
	suspendedUntil time.Time
}

// open tries until it has a session. At start-up it gives up on a refusal.
func (c *consumer) open(startUp, consume bool) error {
	var last string
	for failures := 1; ; failures++ {
		conn, err := c.awaitConn()
		if c.stopping.Err() != nil {
			return errors.Join(ErrStopped, c.link.Trouble())
		}
		if err != nil {
			return err
		}
		if err = c.openOn(conn); err == nil && consume {
			err = c.adjustIntake()
		}
		if err == nil {
			return nil
		}
		c.endSession()
		if startUp && !c.feed.begun.Load() && isRefusal(err) {
			return err
		}
		if err.Error() != last && c.stopping.Err() == nil {
			last = err.Error()
			c.emit(millrace.Event{Kind: millrace.EventInterrupted, Err: err})
		}
		backoff.Sleep(c.stopping, backoff.Jitter(backoff.Exponential(failures, firstRetry, lastRetry)))
	}
}

// awaitConn keeps reading the mail, for other shards need the workers that it frees.
func (c *consumer) awaitConn() (conn *link.Conn, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		conn, err = c.link.Conn(c.stopping)
	}()
	for {
		c.readMail(nil)
		select {
		case <-done:
			return conn, err
		case <-c.mail.bell:
		}
	}
}

func (c *consumer) openOn(conn *link.Conn) (err error) {
	release := c.bound(conn)
	defer release()
	if err := c.declare(conn); err != nil {
		return err
	}
	if c.hasSideQueues() {
		_, _ = c.inspect(conn) // the watcher asks again
	}
	c.session, err = c.newSession(conn)
	return err
}

func (c *consumer) declare(conn *link.Conn) error {
	if c.config.Exclusive {
		return c.declareExclusive(conn)
	}
	return c.layout.DeclareOn(conn.Channel)
}

func (c *consumer) newSession(conn *link.Conn) (*session, error) {
	channel, err := conn.Channel()
	if err != nil {
		return nil, fmt.Errorf("opening a channel for queue %q: %w", c.source, err)
	}
	s := &session{conn: conn, channel: channel, consumer: c}
	s.ctx, s.end = context.WithCancelCause(context.Background())
	closed := channel.NotifyClose(make(chan *amqp.Error, 1))
	c.tasks.Go(func() {
		select {
		case reason := <-closed:
			if reason == nil {
				reason = amqp.ErrClosed
			}
			s.end(reason)
		case <-s.ctx.Done():
		}
	})
	return s, nil
}

func isRefusal(err error) bool {
	if errors.Is(err, topology.ErrConflict) || errors.Is(err, topology.ErrMissing) {
		return true
	}
	e, ok := errtype.As[*amqp.Error](err)
	if !ok || !e.Server {
		return false
	}
	switch e.Code {
	case amqp.AccessRefused, amqp.ResourceLocked, amqp.PreconditionFailed, amqp.NotAllowed, amqp.NotImplemented:
		return true
	}
	return false
}

// failure prefers the broker's reason for closing the channel.
func (s *session) failure(otherwise error) error {
	if s.channel.IsClosed() || s.ctx.Err() != nil {
		<-s.ctx.Done()
		return context.Cause(s.ctx)
	}
	return otherwise
}

// sendAcks writes those that are due, or all.
func (s *session) sendAcks(all bool) error {
	if s.ledger.waiting() == 0 {
		return nil
	}
	now := time.Now()
	if s.acksDue.IsZero() {
		s.acksDue = now.Add(ackDelay)
	}
	// Those that wait use up the prefetch, which must keep the workers supplied.
	all = all || !now.Before(s.acksDue) || s.ledger.waiting() >= min(s.window/2, s.window-s.consumer.config.Workers)
	if !all && s.ledger.run() < max(s.window/4, 1) {
		return nil
	}
	var err error
	s.conn.Batch(func() { err = s.ledger.flush(s.channel, all) })
	if s.answeredAt = now; s.ledger.waiting() == 0 {
		s.acksDue = time.Time{}
	}
	return err
}

// sync returns once the broker has read every ack.
func (s *session) sync() error {
	if err := s.sendAcks(true); err != nil {
		return err
	}
	defer s.consumer.bound(s.conn)()
	return s.channel.Qos(max(s.window, 1), 0, false) // any request would do
}

func (s *session) close() {
	defer s.consumer.bound(s.conn)()
	_ = s.sendAcks(true) // if these fail, the messages come again
	s.end(amqp.ErrClosed)
	s.awaitAcks()
	_ = s.channel.Close()
}

// awaitAcks is for a quorum queue. With more than 32 answers on their way to it,
// the channel sets further ones aside, and drops them if it closes.
func (s *session) awaitAcks() {
	c := s.consumer
	switch {
	case c.layout.Type != topology.Quorum || s.ledger.last <= 32 || c.config.Prefetch <= 32 || time.Since(s.answeredAt) > 5*time.Second:
	case c.layout.SingleActiveConsumer || c.config.Workers == 1: // a fetch is refused, or changes the order
		time.Sleep(backoff.Pause)
	default:
		// It is answered only after what went before it. Closing returns what it finds.
		_, _, _ = s.channel.Get(c.source, false)
		_ = s.channel.Qos(1, 0, false)
	}
}
