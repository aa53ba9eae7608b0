package rpc

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/topology"
)

var (
	errBlocked = errors.New("the shard is blocked")
	errWanted  = errors.New("another connection needs some of the account's channels")
)

// How often the sender looks whether calls that wait for the window can go.
const firstLook, lastLook = 2 * time.Millisecond, 100 * time.Millisecond

// session is a reply queue on one shard, and the channels to use it. One
// goroutine sends, one reads replies, and one for each request channel reads what
// the broker returns.
type session struct {
	ctx     context.Context // ends when replies can no longer be expected
	end     context.CancelCauseFunc
	conn    *link.Conn
	replyTo string
	readers sync.WaitGroup

	replies  *amqp.Channel
	requests []*requests
	byQueue  map[string]*requests
	sharing  bool // further queues get the first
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
		began, s := time.Now(), &session{conn: conn, requests: []*requests{{}}, byQueue: map[string]*requests{}}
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
			c.settle(d.CorrelationId, outcome{reply: content{d.ContentType, d.ContentEncoding, d.Body}, headers: d.Headers})
		}
		s.end(errors.New("the reply queue was lost"))
	})
	return c.openRequests(s, s.requests[0])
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
	for idle := 0; s.ctx.Err() == nil; {
		var look <-chan time.Time
		if slices.ContainsFunc(s.requests, func(r *requests) bool { return len(r.held) > 0 }) {
			look = time.After(backoff.Exponential(idle, firstLook, lastLook))
		}
		var wanted <-chan struct{}
		if len(s.requests) > 1 {
			_, wanted = s.conn.Wanted()
		}
		select {
		case <-s.ctx.Done():
		case <-wanted:
			s.end(errWanted)
		case <-look:
			idle++
			for _, r := range s.requests {
				r.dropGone()
			}
		case call := <-c.outbox:
			if c.busy() {
				runtime.Gosched() // so that other callers add theirs to the same write
			}
			c.gather(s, call)
		}
		s.conn.Batch(func() {
			if s.write() {
				idle = 0
			}
		})
	}
}

func (c *Client) busy() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.waiting) > 1
}

// gather gives call to its channel, and so the others that are waiting, up to a bound.
func (c *Client) gather(s *session, call *call) {
	for n := 1; ; n++ {
		r, err := c.requestsFor(s, call.queue)
		if len(r.held) == cap(r.held) {
			r.dropGone()
		}
		if r.held = append(r.held, call); err != nil {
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

// write sends the calls that their windows allow, and reports whether there were any.
func (s *session) write() (wrote bool) {
	for _, r := range s.requests {
		n := 0
		for ; n < len(r.held) && s.ctx.Err() == nil && r.hasRoom(); n++ {
			call := r.held[n]
			if chans.IsClosed(call.gone) {
				continue
			}
			p := call.publishing
			p.ReplyTo = s.replyTo
			confirm, err := r.channel.PublishWithDeferredConfirm("", call.queue, true, false, p)
			call.sent <- sending{confirm: confirm, channel: r.channel, requests: r, session: s}
			if err != nil {
				backoff.Sleep(s.ctx, link.Look) // for the broker's reason to come first
				s.end(err)
			} else if confirm != nil {
				r.confirms = append(r.confirms, confirm)
			}
		}
		r.held, wrote = slices.Delete(r.held, 0, n), wrote || n > 0
	}
	return wrote
}

// close waits for a broker that is blocked, which is out of use until then anyway.
func (s *session) close() {
	channels := []*amqp.Channel{}
	for _, r := range s.requests {
		for _, call := range r.held {
			call.sent <- sending{session: s} // so that it looks for the next
		}
		channels = append(channels, r.channel)
	}
	for _, ch := range append(channels, s.replies) {
		if ch != nil {
			_ = ch.Close() // it is gone either way
		}
	}
	s.readers.Wait()
}
