package router

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

// Listen is [Router.Handle] for a consumer that belongs to no group: every process
// gets every event that Queue.Bindings match, while it is connected.
//
// Its queue is exclusive, is named after Queue.Name, comes back after a reconnect
// and leaves nothing behind. So there is no retry queue and no dead-letter queue:
// a failed event is retried in the process, and then dropped with an event.
//
// Queue.MaxLength and Queue.TTL bound its backlog. Beyond them the oldest events are
// dropped, with [millrace.ReasonOverflow], and no publisher is refused.
func (r *Router) Listen(c Consumer, handle message.NoPublishHandlerFunc) error {
	h, err := r.listener(c, withoutOutput(handle))
	if err == nil {
		err = r.register([]*handler{h})
	}
	if err != nil {
		return fmt.Errorf("router: Consumer %q: %w", cmp.Or(c.Name, c.Queue.Name), err)
	}
	return nil
}

func (r *Router) listener(c Consumer, handle message.HandlerFunc) (*handler, error) {
	q := c.Queue
	switch {
	case handle == nil:
		return nil, errors.New("the handler is nil")
	case len(q.Bindings) == 0:
		return nil, errors.New("field Queue.Bindings is empty, so nothing could arrive: name an exchange")
	case c.Dedup != nil && c.Dedup.Store != nil:
		return nil, errors.New("field Dedup.Store would keep an event from every process but one: leave it out, or use a topology.Group")
	case q.Priorities || q.SingleActiveConsumer || q.MaxPriority != 0 ||
		q.DeadLetter != (topology.DeadLetter{}) || q.Retry.Layout != topology.RetryByCopy || c.DeadLetters != nil:
		return nil, errors.New("an exclusive queue has only Name, Bindings, Retry, MaxLength and TTL, and no dead letters: leave the rest out, or use a topology.Group")
	}
	if c.Order != nil && c.Order.Block {
		return nil, errors.New("field Order.Block cannot hold for a listener, whose queue ends with its connection: use a topology.Group")
	}
	pool, err := r.pool(c, nil)
	if err != nil {
		return nil, err
	}
	pool.Exclusive, pool.Stack.Queue.Type = true, topology.Classic
	pool.Stack.InProcess, pool.Stack.Output = true, &middleware.OutputConfig{Publisher: noOutput{}}
	stack, err := middleware.Stack(pool.Stack)
	if c.Ack == AckManual {
		handle = settledLater(handle)
	}
	return &handler{pool: pool, stack: stack, handle: handle}, err
}
