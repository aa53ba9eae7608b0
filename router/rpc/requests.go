package rpc

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/publisher"
)

const (
	// maxRequestChannels bounds a session's. Further queues share the first.
	maxRequestChannels = 8
	// window is how many requests may follow a channel's oldest unconfirmed one. Behind a
	// queue that has stopped, more could make the broker stop reading the connection.
	window = 199
)

// requests is a channel for one queue's requests, so that a queue which does not confirm
// holds up no other. The session's sending goroutine owns it.
type requests struct {
	channel  *amqp.Channel
	openedAt time.Time
	nacked   atomic.Bool // it may then nack for good, after an election

	confirms []*amqp.DeferredConfirmation // from the oldest that is still to come
	held     []*call                      // they wait for the window
}

// hasRoom reports whether the window allows another request.
func (r *requests) hasRoom() bool {
	for len(r.confirms) > 0 && chans.IsClosed(r.confirms[0].Done()) {
		r.confirms = r.confirms[1:]
	}
	return len(r.confirms) < window
}

// worn reports whether the channel is to be replaced.
func (r *requests) worn() bool { return r.nacked.Load() && time.Since(r.openedAt) > time.Second }

// dropGone forgets the held calls whose callers have given up.
func (r *requests) dropGone() {
	r.held = slices.DeleteFunc(r.held, func(c *call) bool { return chans.IsClosed(c.gone) })
}

// requestsFor returns the queue's channel, which it opens or replaces if need be.
func (c *Client) requestsFor(s *session, queue string) (*requests, error) {
	r := s.byQueue[queue]
	switch {
	case r != nil:
	case len(s.byQueue) == 0:
		r, s.byQueue[queue] = s.requests[0], s.requests[0]
	case s.sharing || len(s.requests) == maxRequestChannels || s.conn.Crowded() || s.conn.Rationed():
		r, s.sharing = s.requests[0], true
	default:
		r = &requests{}
		s.requests, s.byQueue[queue] = append(s.requests, r), r
		return r, c.openRequests(s, r)
	}
	if !r.worn() {
		return r, nil
	}
	_ = r.channel.Close() // it is replaced either way
	return r, c.openRequests(s, r)
}

func (c *Client) openRequests(s *session, r *requests) (err error) {
	var channel *amqp.Channel
	if r != s.requests[0] {
		channel, err = s.conn.Channel()
	} else if channel, err = s.conn.LastingChannel(0); link.IsLimit(err) {
		channel, err = s.replies, nil // then whatever closes it ends the session
	}
	if err != nil {
		return err
	}
	r.channel, r.openedAt, r.confirms = channel, time.Now(), nil
	r.nacked.Store(false)
	returns, closed := channel.NotifyReturn(make(chan amqp.Return, 64)), channel.NotifyClose(make(chan *amqp.Error, 1))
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
	return channel.Confirm(false)
}
