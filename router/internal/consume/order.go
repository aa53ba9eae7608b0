package consume

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/topology"
)

// The default prefetch of an ordered queue. It follows as few settings as it can, since
// replicas that differ in it can shuffle what they hand over.
const (
	orderedPrefetch = 1000 // room for the followers of keys that wait
	foreignPrefetch = 100  // others' queues may have other consumers, and drop what comes back too often
)

// Order is router.Order.
type Order struct {
	Key   func(*message.Message) string
	Block bool
}

// KeyOf calls Key, which may write to msg's metadata.
func (o *Order) KeyOf(msg *message.Message) (key machine.Key) {
	defer func() {
		if value := recover(); value != nil {
			key.Err = millrace.Malformed(fmt.Errorf("Order.Key panicked: %v", value))
		}
	}()
	return machine.Key{Name: o.Key(msg)}
}

// shared reports whether an ordered queue may lack a single active consumer.
func (c *Config) shared() bool { return c.ofOthers() && !c.Stack.Queue.SingleActiveConsumer }

func (c *Config) ofOthers() bool { return c.foreign() || c.Stack.Queue.Type == topology.Plain }

// fillOrder makes the layout and the Order agree, and sets the default prefetch.
func (c *Config) fillOrder() {
	if c.Order == nil && !c.Stack.Queue.Ordered {
		return
	}
	own := *cmp.Or(c.Order, &Order{})
	c.Order, c.Stack.Queue.Ordered = &own, true
	least := c.Workers
	if c.Batch != nil {
		least = min(c.Workers*c.prefetchPerWorker(), maxPrefetch)
	}
	switch {
	case c.Prefetch != 0:
	case c.ofOthers():
		c.Prefetch = max(foreignPrefetch, least)
	default:
		c.Prefetch = max(orderedPrefetch, least)
	}
}

// CheckOrder refuses what could not keep the order, on so many shards. It follows
// Check, and needs the queue.
func (c *Config) CheckOrder(shards int) error {
	if c.Order == nil {
		return nil
	}
	q := c.Stack.Queue.WithDefaults()
	if err := q.Validate(); err != nil {
		return err
	}
	switch {
	case shards > 1:
		return errors.New("field Order cannot be used with Connection.Shards, since a key's messages are spread over the shards: use one broker or cluster")
	case c.AtMostOnce:
		return errors.New("field Order cannot be used with at-most-once, since a crash would skip a message: leave one of them out")
	case c.Order.Block:
		return c.checkBlock(q)
	}
	attempt, fix := max(c.Stack.Timeout, 0), "lower Queue.Retry or Timeout, raise Queue.ConsumerTimeout, or set Order.Block"
	if q.Declare == topology.SideQueuesOnly || q.Type != topology.Quorum {
		// It can have no ConsumerTimeout, though the broker's may well suit a long Timeout.
		attempt, fix = 0, "lower Queue.Retry"
	}
	if longest, limit := backoff.Total(q.Retry.Attempts, attempt, q.Retry.Delays), machine.HoldLimit(c.consumerTimeout()); longest > limit {
		return fmt.Errorf("field Order keeps a failed message unacked, and its %d attempts may take %v in all, "+
			"over the %v that the broker's consumer timeout leaves: %s", q.Retry.Attempts, longest, limit, fix)
	}
	return nil
}

func (c *Config) checkBlock(q topology.Queue) error {
	switch {
	case q.TTL != 0:
		return errors.New("field Order.Block cannot be used with Queue.TTL, since the broker would expire the message that a key waits for: leave one of them out")
	case c.Stack.Poison.Strategy == middleware.PoisonReject:
		return errors.New("field Order.Block cannot be used with PoisonReject, which lets a key pass a message that was refused: leave one of them out")
	case q.Declare == topology.SideQueuesOnly && q.Type == topology.Quorum:
		return fmt.Errorf("field Order.Block gives the messages of a key that waits back to the queue every %v, and RabbitMQ 4 drops them at the 20th time "+
			"from a quorum queue that others declared: set Queue.Type if it is a classic queue, or lift its delivery limit and use VerifyOnly",
			machine.HoldLimit(c.consumerTimeout()))
	}
	return nil
}
