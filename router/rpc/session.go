package rpc

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

var errBlocked = errors.New("the shard is blocked")

// session is a reply queue on one shard, and the channels to use it. One
// goroutine sends, one reads replies, and one for each request channel reads what
// the broker returns.
type session struct {
	ctx     context.Context // ends when replies can no longer be expected
	end     context.CancelCauseFunc
	conn    *link.Conn
	replyTo string
	readers sync.WaitGroup

	replies, requests *amqp.Channel
	openedAt          time.Time   // of requests
	nacked            atomic.Bool // which may then nack for good, after an election
}

// run keeps a session on l until the client closes.
func (c *Client) run(l *link.Link) {
	for failures := 0; ; failures++ {
		conn, err := l.Writable(c.life)
		if err != nil {
			if ended := c.links.Ended(); ended != nil {
				c.stop(ended)
			}
			return
		}
		began, s := time.Now(), &session{conn: conn}
		s.ctx, s.end = context.WithCancelCause(c.life)
		if err = c.open(s); err == nil {
			c.limit.Store(nil)
			c.send(s, l)
		}
		s.end(err)
		s.close()
		if limit, ok := errtype.As[*link.LimitError](err); ok {
			c.limit.Store(limit)
		}
		if errors.Is(err, topology.ErrConflict) {
			c.stop(err)
		} else if c.life.Err() == nil {
			c.report.Emit(millrace.Event{Kind: millrace.EventInterrupted, Connection: l.Name(), Shard: l.Shard, Err: context.Cause(s.ctx)})
		}
		if time.Since(began) > time.Second {
			failures = 0
		} else {
			backoff.Sleep(c.life, backoff.Exponential(failures, 10*time.Millisecond, time.Second))
		}
	}
}

func (c *Client) open(s *session) (err error) {
	for _, q := range c.config.Queues {
		if err := q.DeclareOn(s.conn.Channel); err != nil {
			return err
		}
	}
	if s.replies, err = s.conn.LastingChannel(0); err != nil {
		return err
	}
	// It goes with its consumer, so a session leaves nothing behind.
	queue, err := s.replies.QueueDeclare("", false, true, true, false, amqp.Table{"x-queue-type": "classic"})
	if err != nil {
		return fmt.Errorf("declaring the reply queue, which needs configure and read on amq.gen-.*: %w", err)
	}
	deliveries, err := s.replies.Consume(queue.Name, "", true, true, false, false, nil)
	if err != nil {
		return err
	}
	s.replyTo = queue.Name
	s.readers.Go(func() {
		for d := range deliveries {
			c.settle(d.CorrelationId, outcome{reply: answer{d.ContentType, d.Body}, headers: d.Headers})
		}
		s.end(errors.New("the reply queue was lost"))
	})
	return c.openRequests(s)
}

func (c *Client) openRequests(s *session) error {
	channel, err := s.conn.LastingChannel(0)
	if link.IsLimit(err) {
		channel, err = s.replies, nil // then whatever closes it ends the session
	}
	if err != nil {
		return err
	}
	s.requests, s.openedAt = channel, time.Now()
	returns, closed := s.requests.NotifyReturn(make(chan amqp.Return, 64)), s.requests.NotifyClose(make(chan *amqp.Error, 1))
	s.readers.Go(func() {
		for r := range returns {
			c.settle(r.CorrelationId, outcome{err: fmt.Errorf("%w: there is no such queue: start its server, or list it in ClientConfig.Queues", publisher.ErrUnroutable)})
		}
		if cause := <-closed; cause != nil {
			s.end(cause)
		}
	})
	if c.config.Fast {
		return nil
	}
	return s.requests.Confirm(false)
}

// send writes requests until the session ends.
func (c *Client) send(s *session, l *link.Link) {
	if len(c.links) > 1 {
		s.readers.Go(func() {
			for backoff.Sleep(s.ctx, 5*link.Look) {
				if l.Blocked() && c.links.State() == millrace.Connected {
					s.end(errBlocked) // so that its calls go to the others
				}
			}
		})
	}
	for {
		select {
		case <-s.ctx.Done():
			return
		case call := <-c.outbox:
			if s.nacked.Load() && time.Since(s.openedAt) > time.Second {
				s.nacked.Store(false)
				_ = s.requests.Close() // it is replaced either way
				if err := c.openRequests(s); err != nil {
					s.end(err)
				}
			}
			if c.busy() {
				runtime.Gosched() // so that other callers add theirs to the same write
			}
			s.conn.Batch(func() { c.write(s, call) })
		}
	}
}

func (c *Client) busy() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.waiting) > 1
}

// write sends call, and the others that are waiting, up to a bound.
func (c *Client) write(s *session, call *call) {
	for n := 1; ; n++ {
		p := call.publishing
		p.ReplyTo = s.replyTo
		confirm, err := s.requests.PublishWithDeferredConfirm("", call.queue, true, false, p)
		call.sent <- sending{confirm: confirm, channel: s.requests, session: s}
		if err != nil {
			backoff.Sleep(s.ctx, link.Look) // for the broker's reason to come first
			s.end(err)
		}
		if err != nil || n == 64 {
			return
		}
		select {
		case call = <-c.outbox:
		default:
			return
		}
	}
}

// close waits for a broker that is blocked, which is out of use until then anyway.
func (s *session) close() {
	for _, ch := range []*amqp.Channel{s.requests, s.replies} {
		if ch != nil {
			_ = ch.Close() // it is gone either way
		}
	}
	s.readers.Wait()
}
