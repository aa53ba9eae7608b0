package topology

import (
	"context"
	"fmt"

	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/standin"
)

// Declare connects to the broker, declares the queues as their Declare fields
// say, and disconnects. It validates all of them before it dials, and gives up
// when ctx ends; until then it waits for a broker that is down.
//
// Declaring twice is harmless. Something that exists with other settings is a
// [*ConflictError], and something that must exist but does not is [ErrMissing].
// What was declared before an error stays.
func Declare(ctx context.Context, conn millrace.Connection, queues ...Queue) error {
	if _, err := planAll(queues); err != nil {
		return err
	}
	if kit, found := standin.Of[interface{ Declare(...Queue) error }](conn); found {
		return kit.Declare(queues...)
	}
	return withBroker(ctx, conn, func(open func() (*amqp091.Channel, error)) error {
		for _, q := range queues {
			if err := q.DeclareOn(open); err != nil {
				return err
			}
		}
		return nil
	})
}

// withBroker lends use a connection to each shard in turn.
func withBroker(ctx context.Context, conn millrace.Connection, use func(open func() (*amqp091.Channel, error)) error) error {
	if err := conn.Validate(); err != nil {
		return err
	}
	names, each := link.Split(conn)
	for i, one := range each {
		if err := withShard(ctx, one, use); err != nil && names[i] != "" {
			return fmt.Errorf("shard %q: %w", names[i], err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func withShard(ctx context.Context, conn millrace.Connection, use func(open func() (*amqp091.Channel, error)) error) error {
	c, err := link.Dial(ctx, conn)
	if err != nil {
		return fmt.Errorf("topology: %w", err)
	}
	// The client's calls take no context; only cutting the socket ends them.
	// Deferred first, so that it covers Close as well.
	defer context.AfterFunc(ctx, c.Abort)()
	defer c.Close()
	if err = use(c.Channel); err != nil && ctx.Err() != nil {
		return fmt.Errorf("%w: %w", ctx.Err(), err)
	}
	return err
}

// DeclareOn is [Declare] on a connection that is already open: pass its Channel
// method. It may need several channels, because the broker closes one with each
// refusal, and it closes all that it opens.
func (q Queue) DeclareOn(open func() (*amqp091.Channel, error)) error {
	plan, err := q.Plan()
	if err != nil {
		return err
	}
	return plan.apply(open, q.Declare)
}

// DeclareOn creates what p lists, and checks what it marks as Existing. It is
// [Queue.DeclareOn] for any plan, such as a [Ladder]'s.
func (p Plan) DeclareOn(open func() (*amqp091.Channel, error)) error {
	return p.apply(open, Everything)
}

func (p Plan) apply(open func() (*amqp091.Channel, error), mode DeclareMode) error {
	d := declarer{open: open}
	defer d.close()
	return d.apply(p, mode)
}
