package adopt

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/delivery"
)

// readerGrace is how long a program that reads the channel itself has to settle a message, once
// its subscription has ended. Unlike a router, it may never do so.
const readerGrace = time.Second

var (
	errNotTaken  = errors.New("the message was not taken from the subscription's channel")
	errUnsettled = errors.New("the subscription has ended")
	errNacked    = errors.New("the message was nacked, and kit.Middleware saw no error: " +
		"the handler nacked it, a middleware further out failed, its output was not published, or the router lacks kit.Middleware")
)

// attempt is one message that is handed to the service, and what became of it.
type attempt struct {
	relay *relay
	ctx   context.Context
	msg   *message.Message
	uuid  string

	mu       sync.Mutex
	cause    error
	returned chan struct{} // closed when the middleware has; nil until it is called
}

type attemptKey struct{}

func newAttempt(ctx context.Context, r *relay, msg *message.Message) *attempt {
	a := &attempt{relay: r, msg: msg, uuid: msg.UUID}
	a.ctx = context.WithValue(ctx, attemptKey{}, a)
	msg.SetContext(a.ctx)
	return a
}

func attemptIn(ctx context.Context) *attempt {
	a, _ := ctx.Value(attemptKey{}).(*attempt)
	return a
}

// owns tells the attempt's message, or a middleware's copy, from one that has come by another
// Pub/Sub with its context.
func (a *attempt) owns(msg *message.Message) bool {
	ctx, name := msg.Context(), a.relay.sub.handler.Load()
	return msg == a.msg || msg.UUID == a.uuid && message.SubscribeTopicFromCtx(ctx) == a.relay.sub.topic && (name == nil || *name == message.HandlerNameFromCtx(ctx))
}

// send returns once the message is settled, even if that is after the attempt's timeout, so
// that the stack knows for how long the handler runs.
func (a *attempt) send() error {
	r, s := a.relay, a.relay.sub
	kit := s.subscriber.kit
	kit.attempts.Store(a.msg, a)
	defer kit.attempts.Delete(a.msg)
	if !s.outlet.Offer(a.msg, r.Stopping(), a.ctx.Done()) {
		return delivery.Interrupted(errNotTaken)
	}
	var stopping <-chan struct{}
	var graceOver <-chan time.Time
	if !s.routed {
		stopping = r.Stopping()
	}
	for {
		select {
		case <-a.msg.Acked():
			return r.reply.flush()
		case <-a.msg.Nacked():
			return a.failure()
		case <-stopping:
			stopping, graceOver = nil, time.After(readerGrace)
		case <-graceOver:
			if a.middlewareEnd() == nil {
				return delivery.Interrupted(errUnsettled)
			}
		case <-s.feed.Done():
			return delivery.Interrupted(errUnsettled)
		}
	}
}

// failure is for a message that was nacked. A handler that has done so itself may still be running.
func (a *attempt) failure() error {
	s, returned := a.relay.sub, a.middlewareEnd()
	if returned == nil && !s.routed && !s.queue.cfg.Consume.NoRequeueOnNack {
		return delivery.KeptError{Err: errNacked}
	}
	if returned != nil {
		select {
		case <-returned:
		case <-s.feed.Done():
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.cause == nil {
		return errNacked
	}
	return a.cause
}

// middlewareEnd is nil unless the message has come to the middleware, which shows a router too.
func (a *attempt) middlewareEnd() <-chan struct{} {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.returned
}

// begin is for the middleware, which calls end with the handler's error.
func (a *attempt) begin() (end func(error)) {
	returned := make(chan struct{})
	a.mu.Lock()
	defer a.mu.Unlock()
	a.returned = returned
	return func(err error) {
		a.blame(err)
		close(returned)
	}
}

func (a *attempt) blame(err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.cause = err
}

// outputKey is the context key of the attempt whose handler has returned a message.
type outputKey struct{}

// blameOutput gives the cause to the attempt that the router is about to nack, if msgs are its output.
func blameOutput(msgs []*message.Message, topic string, err error) {
	for _, msg := range msgs {
		if msg == nil {
			continue
		}
		if a, ok := msg.Context().Value(outputKey{}).(*attempt); ok {
			a.blame(fmt.Errorf("publishing the handler's output to %q: %w", topic, err))
		}
	}
}
