package router

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/router/internal/consume"
)

// forceGrace is how long a forced shutdown waits for Watermill, which may have
// handlers that are not ours.
const forceGrace = 2 * time.Second

// Run declares the queues and consumes them until ctx ends or the router is
// closed. It waits for a broker that is down, and fails at once on a refusal:
// wrong credentials, no permission, a conflicting queue. It also fails if a limit
// leaves it too few channels or connections. Once it is consuming, no fault ends it.
//
// It then shuts down as [Router.Close] does, and returns that result: nil if
// nothing was left. Messages' contexts have ctx's values.
func (r *Router) Run(ctx context.Context) error {
	if !r.claim() {
		if r.closing.Err() != nil {
			<-r.closed
			return nil
		}
		return errors.New("router: Run was called twice")
	}
	defer context.AfterFunc(ctx, r.close)()
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	defer context.AfterFunc(r.closing, end)()

	var stopped chan struct{} // nil unless Watermill runs
	err := r.open(life)
	switch {
	case err == nil:
		r.examiner.start(life, r.handlers)
		stopped = make(chan struct{})
		err = r.serve(life, stopped)
	case errors.Is(err, consume.ErrStopped):
		err = nil
	}
	r.startErr = err
	end() // before the consumers stop, or Watermill logs that as an error
	r.drain(stopped)
	return errors.Join(err, r.closeErr)
}

// claim reports whether the caller is the one who is to drain.
func (r *Router) claim() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	first := !r.started
	r.started = true
	return first
}

// open declares every queue before it consumes any, so that a start-up which
// fails costs no message a redelivery.
func (r *Router) open(ctx context.Context) (err error) {
	if len(r.handlers) == 0 {
		return errors.New("router: there is no handler: call Handle before Run, or for handlers that cqrs adds use package router/adopt")
	}
	theirs := r.watermill.Handlers()
	for _, h := range r.handlers {
		if _, taken := theirs[h.name()]; taken {
			return fmt.Errorf("router: Watermill's router already has a handler named %q: set Consumer.Name", h.name())
		}
		if h.feed, err = r.group.Open(ctx, h.pool); err != nil {
			return fmt.Errorf("router: queue %q: %w", h.pool.Source(), r.forAllQueues(err))
		}
	}
	for _, h := range r.handlers {
		if err := h.feed.Begin(ctx); err != nil {
			return fmt.Errorf("router: queue %q: %w", h.pool.Source(), err)
		}
	}
	return nil
}

// forAllQueues restates a limit on the account's channels with the number that the whole
// router needs, since err counts only the queues that were opened before it.
func (r *Router) forAllQueues(err error) error {
	sender := adoption.SenderOf(r.publisher)
	if sender == nil || !link.IsChannelLimit(err) {
		return err
	}
	need := 1 // the spare one
	for _, h := range r.handlers {
		if h.pool.DeadLetters {
			need++
		} else {
			need += len(h.pool.Stack.Queue.Levels())
		}
	}
	if conn := sender.Link().Current(); conn != nil {
		if limit := conn.TooFewChannels(0, need); limit != nil {
			return limit
		}
	}
	return err
}

// serve runs Watermill's router until a shutdown begins. It closes stopped
// when that Run returns.
func (r *Router) serve(ctx context.Context, stopped chan<- struct{}) error {
	r.bridge.addHandlers(r.handlers, r.close)
	failed := make(chan error, 1)
	go func() {
		defer close(stopped)
		failed <- r.watermill.Run(ctx)
	}()
	select {
	case <-r.watermill.Running():
		close(r.running)
		<-r.closing.Done()
		return nil
	case err := <-failed:
		return err
	}
}

// drain is the shutdown: intake, handlers and acks, then the publisher.
func (r *Router) drain(stopped <-chan struct{}) {
	defer close(r.closed)
	r.close()
	defer r.force()
	defer time.AfterFunc(r.config.DrainTimeout, r.force).Stop()

	err := r.group.Shutdown(r.forced)
	if stopped != nil {
		select {
		case <-stopped:
		case <-r.forced.Done():
			select {
			case <-stopped:
			case <-time.After(forceGrace):
				err = errors.Join(err, errors.New("router: handlers that were added to Watermill's router are still running"))
			}
		}
	}
	r.closeErr = errors.Join(err, r.publisher.Shutdown(r.forced))
	r.examiner.running.Wait()
}

// Close shuts down in stages: it stops the intake, lets running handlers finish
// with live contexts and a working publisher, acks, flushes the publisher and
// disconnects. After [Config.DrainTimeout] it cancels the handlers and returns
// their messages to the broker; the error then says what was left, and has a
// [*millrace.DrainError].
//
// It may be called at any time and more than once, but a handler that calls it
// waits for itself: end Run's context instead.
func (r *Router) Close() error { return r.Shutdown(context.Background()) }

// Shutdown is [Router.Close] that also stops waiting when ctx ends. With a ctx
// that has ended, it is the forced form.
func (r *Router) Shutdown(ctx context.Context) error {
	defer context.AfterFunc(ctx, r.force)()
	r.close()
	if r.claim() {
		r.drain(nil)
	}
	<-r.closed
	return r.closeErr
}
