package deadletter

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

const copyTimeout = 20 * time.Second

// copier publishes copies of dead letters that are to stay as they are. It has a
// connection of its own, since an alarm stops all of one that publishes.
type copier struct {
	id   string // marks its copies
	conn *link.Conn

	channel *amqp.Channel
	returns chan amqp.Return
	closed  chan *amqp.Error
	blocked chan amqp.Blocking
}

// openCopier fails unless the broker takes a message from this account now.
func (q *Queue) openCopier(ctx context.Context) (*copier, error) {
	conn, err := q.dial(ctx)
	if err != nil {
		return nil, err
	}
	c := &copier{id: rand.Text(), conn: conn, blocked: conn.NotifyBlocked(make(chan amqp.Blocking, 4))}
	if _, err := c.publish("millrace.nowhere."+c.id, false, []amqp.Publishing{{}}); err != nil {
		conn.Abort()
		c.close()
		return nil, err
	}
	return c, nil
}

func (c *copier) close() {
	if c != nil {
		c.conn.Close()
	}
}

// send returns how many of the first letters the queue has confirmed. A few later ones may be there too.
func (c *copier) send(queue string, letters ...taken) (sent int, err error) {
	copies := make([]amqp.Publishing, len(letters))
	for i, raw := range letters {
		if copies[i], err = c.copyOf(raw.Delivery); err != nil {
			return 0, err
		}
	}
	// A queue that has been full refuses a channel until it has drained well, but takes what fits from a new one.
	for first := true; ; first = false {
		n, err := c.publish(queue, true, copies[sent:])
		if sent += n; err == nil || n == 0 && !first || !errors.Is(err, errCopyRefused) {
			return sent, err
		}
	}
}

func (c *copier) sendOne(queue string, t taken) bool {
	n, _ := c.send(queue, t) // the callers have a cause already, or can do without
	return n > 0
}

var errCopyRefused = errors.New("the queue is full")

func (c *copier) publish(queue string, mandatory bool, copies []amqp.Publishing) (confirmed int, err error) {
	defer time.AfterFunc(copyTimeout, c.conn.Abort).Stop()
	defer func() {
		if err != nil && c.channel != nil {
			_ = c.channel.Close() // the next has none of this one's answers
			c.channel = nil
		}
	}()
	if err := c.open(); err != nil {
		return 0, err
	}
	confirms := make([]*amqp.DeferredConfirmation, 0, len(copies))
	for _, p := range copies {
		confirm, unsent := c.channel.PublishWithDeferredConfirm("", queue, mandatory, false, p)
		if err = unsent; err != nil {
			break
		}
		confirms = append(confirms, confirm)
	}
	for i, confirm := range confirms {
		select {
		case <-confirm.Done():
		case alarm, open := <-c.blocked:
			if c.conn.Abort(); open {
				return i, fmt.Errorf("the broker has an alarm: %s", alarm.Reason)
			}
			<-confirm.Done()
		}
		switch {
		case len(c.returns) > 0:
			return 0, fmt.Errorf("queue %q is gone", queue)
		case !confirm.Acked():
			return i, c.refusal()
		}
	}
	if err != nil {
		err = c.refusal()
	}
	return len(confirms), err
}

func (c *copier) open() error {
	if c.channel != nil {
		return nil
	}
	ch, err := c.conn.Channel()
	if err != nil {
		return err
	}
	c.channel, c.returns, c.closed = ch, ch.NotifyReturn(make(chan amqp.Return, maxCopies)), ch.NotifyClose(make(chan *amqp.Error, 1))
	return ch.Confirm(false)
}

func (c *copier) refusal() error {
	if !c.channel.IsClosed() {
		return errCopyRefused
	}
	if cause := <-c.closed; cause != nil {
		return cause
	}
	return amqp.ErrClosed
}

// copyOf sets aside what the broker would act on or replace, for [restore].
func (c *copier) copyOf(d amqp.Delivery) (amqp.Publishing, error) {
	headers, aside := amqp.Table{}, amqp.Table{"pass": c.id, "exchange": d.Exchange, "key": d.RoutingKey}
	maps.Copy(headers, d.Headers)
	for name, value := range map[string]string{"user_id": d.UserId, "expiration": d.Expiration} {
		if value != "" {
			aside[name] = value
		}
	}
	if cc, has := headers["CC"]; has {
		aside["CC"] = cc
		delete(headers, "CC")
	}
	headers[wire.HeaderCopied] = wire.Encode(aside)
	p := amqp.Publishing{
		Headers: headers, Body: d.Body, ContentType: d.ContentType, ContentEncoding: d.ContentEncoding, DeliveryMode: d.DeliveryMode, Priority: d.Priority,
		CorrelationId: d.CorrelationId, ReplyTo: d.ReplyTo, MessageId: d.MessageId, Timestamp: d.Timestamp, Type: d.Type, AppId: d.AppId,
	}
	if _, ours := headers[millrace.HeaderWorkQueue]; ours { // it was parked with room to spare
		return p, nil
	}
	return p, wire.Fit(&p, c.conn.FrameMax())
}
