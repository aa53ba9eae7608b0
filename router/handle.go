package router

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/internal/consume"
)

const deadLetterDelay = 5 * time.Second

// handler is one consumed queue.
type handler struct {
	pool      consume.Config
	stack     []message.HandlerMiddleware
	handle    message.HandlerFunc
	publisher message.Publisher // for Watermill to decorate
	feed      consume.Feed
}

func (h *handler) name() string { return h.pool.Stack.Name }

// Handle adds a queue and its handler, before Run. For several handlers on one
// queue, see [middleware.Dispatch]; to have the body decoded, [Typed].
//
// A handler's context ends with its timeout, or when a shutdown is forced. A
// shutdown that drains leaves it alone.
func (r *Router) Handle(c Consumer, handle message.NoPublishHandlerFunc) error {
	return r.add(c, extras{}, withoutOutput(handle))
}

// HandleWithOutput is [Router.Handle] for a handler that returns messages. They
// are published before the ack, and a failure to do so is retried and parked like
// any other. Without a Publisher in to, it is [Router.Publisher].
func (r *Router) HandleWithOutput(c Consumer, to middleware.OutputConfig, handle message.HandlerFunc) error {
	if to.Publisher == nil {
		to.Publisher = r.publisher
	}
	return r.add(c, extras{output: &to}, handle)
}

func withoutOutput(handle message.NoPublishHandlerFunc) message.HandlerFunc {
	if handle == nil {
		return nil
	}
	return func(msg *message.Message) ([]*message.Message, error) { return nil, handle(msg) }
}

// extras are the stack's settings that no field of a [Consumer] gives.
type extras struct {
	output *middleware.OutputConfig
	limits func(*message.Message) middleware.Limits

	batch       *Batch // with these there is no handler of single messages
	handleBatch BatchHandler
}

func (r *Router) add(c Consumer, more extras, handle message.HandlerFunc) error {
	handlers, err := r.build(c, more, handle)
	if err == nil {
		err = r.register(handlers)
	}
	if err != nil {
		return fmt.Errorf("router: Consumer %q: %w", cmp.Or(c.Name, c.Queue.Name), err)
	}
	return nil
}

func (r *Router) build(c Consumer, more extras, handle message.HandlerFunc) ([]*handler, error) {
	if handle == nil && more.batch == nil {
		return nil, errors.New("the handler is nil")
	}
	pool, err := r.pool(c, more.batch)
	if err != nil {
		return nil, err
	}
	pool.Stack.Limits = more.limits
	var publisher message.Publisher = noOutput{}
	pool.Stack.Output = &middleware.OutputConfig{Publisher: publisher}
	if to := more.output; to != nil {
		if _, err := middleware.Output(middleware.Config{Output: to}); err != nil {
			return nil, err
		}
		out := &output{given: to.Publisher}
		publisher, pool.Stack.Output = borrowed{out}, &middleware.OutputConfig{Publisher: out, Topic: to.Topic}
	}
	perMessage := pool.Stack
	if more.batch != nil {
		if perMessage, err = pool.HandleBatches(func(ctx context.Context, msgs []*message.Message) (map[int]error, error) {
			return callBatch(msgs, func(msgs []*message.Message) error { return more.handleBatch(ctx, msgs) })
		}); err != nil {
			return nil, err
		}
		handle = withoutOutput(pool.Batch.Handler.Join)
	}
	stack, err := middleware.Stack(perMessage)
	if err != nil {
		return nil, err
	}
	if more.batch != nil {
		stack = append(stack, pool.Batch.Handler.Enter)
	}
	pool.Stack.Queue = pool.Stack.Queue.WithDefaults()
	if c.Ack == AckManual {
		handle = settledLater(handle)
	}
	handlers := []*handler{{pool: pool, stack: stack, handle: handle, publisher: publisher}}
	if c.DeadLetters == nil {
		return handlers, nil
	}

	pool.DeadLetters, pool.AtMostOnce, pool.NackDelay = true, false, deadLetterDelay
	pool.Stack.Name += ".dead-letters"
	if pool.Order != nil { // dead letters have none, and no use for its prefetch
		pool.Order, pool.Prefetch = nil, cmp.Or(c.Prefetch, pool.Workers)
	}
	if pool.Rate = nil; pool.Batch != nil { // they come one by one
		pool.Batch, pool.Workers = nil, max(pool.Workers/pool.Batch.Size, 1)
		pool.Prefetch = pool.Workers
	}
	guards := pool.Stack
	guards.Limits = nil
	guards.Queue.Name = guards.Queue.DeadLetter.Queue
	timeout, _ := middleware.Timeout(guards) // Stack accepted the same settings
	isolate, _ := middleware.Isolate(guards)
	observe, _ := middleware.Observe(guards)
	stack = []message.HandlerMiddleware{observe, timeout, isolate}
	return append(handlers, &handler{pool: pool, stack: stack, handle: withoutOutput(c.DeadLetters), publisher: noOutput{}}), nil
}

func (r *Router) register(handlers []*handler) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.started {
		return errors.New("the router has started: add every handler before Run")
	}
	for _, earlier := range r.handlers {
		for _, h := range handlers {
			switch {
			case earlier.pool.Source() == h.pool.Source():
				return fmt.Errorf("queue %q has a handler already, and each would get only some of the messages: "+
					"combine them with middleware.Dispatch, or give each its own queue", h.pool.Source())
			case earlier.name() == h.name():
				return errors.New("another has that name: set Name")
			}
		}
	}
	r.handlers = append(r.handlers, handlers...)
	return nil
}
