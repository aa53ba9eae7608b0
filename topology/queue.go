package topology

import (
	"fmt"
	"slices"
	"time"
)

// Queue is a work queue, with its retry queues and its dead-letter queue. Only
// Name is required.
type Queue struct {
	// Name is the work queue's name. The side queues are named after it.
	Name string

	// Type is the work queue's type. Side queues are quorum queues whatever it
	// says, because only those hand a message on without the risk of losing it.
	// Default: [Quorum].
	Type QueueType

	// Bindings route messages from exchanges to the work queue. Default: none,
	// so only messages sent to the queue by name arrive.
	Bindings []Binding

	// Retry says how often, and after what waits, a failed message comes back.
	// Default: 4 attempts, with waits of 1 s, 10 s and 1 min.
	Retry Retry

	// DeadLetter says where hopeless messages are parked. Default: a fanout
	// exchange and a queue, both named "<Name>.dlq".
	DeadLetter DeadLetter

	// TTL is how long a message may wait in the work queue before the broker
	// moves it to the dead-letter queue. A retry starts the clock again.
	// Default: no limit.
	TTL time.Duration

	// MaxLength is how many messages may wait in the work queue. A full queue
	// refuses new messages and drops no old ones. Default: no limit.
	MaxLength int

	// Priorities adds the work queues "<Name>.critical", ".high" and ".low",
	// which share this one's workers and dead-letter queue; see [Queue.Level].
	// Default: one level.
	Priorities bool

	// MaxPriority is the highest message priority that the work queue tells
	// apart. It needs Type [Classic]. Default: no priorities.
	MaxPriority uint8

	// SingleActiveConsumer makes the broker deliver to one consumer at a time,
	// while the others stand by. On an Ordered queue that others declare, it says
	// that they have done so. Default: all consumers share the messages.
	SingleActiveConsumer bool

	// Ordered is the layout for a consumer with a router.Order, which sets it. It
	// implies [RetryInPlace] and, where the work queue is declared with arguments,
	// SingleActiveConsumer. "<Name>.notes" takes the place of the suspects queue.
	// Set it wherever else such a queue is declared. Default: false.
	Ordered bool

	// ConsumerTimeout is how long the broker lets a message from the work queue
	// or the suspects queue stay unacked. It needs Type [Quorum], and has no
	// effect on RabbitMQ 3.10 or on a queue that already exists.
	// Default: the broker's consumer_timeout.
	ConsumerTimeout time.Duration

	// Declare says how much of the layout is created. Default: [Everything].
	Declare DeclareMode
}

// WithDefaults returns a copy of q with every default filled in. The copy
// shares no memory with q, and filling it again changes nothing.
func (q Queue) WithDefaults() Queue {
	q.Bindings = slices.Clone(q.Bindings)
	for i, b := range q.Bindings {
		q.Bindings[i] = b.withDefaults()
	}
	if q.Ordered && q.Retry.Layout == RetryByCopy {
		q.Retry.Layout = RetryInPlace
	}
	if q.Ordered && q.Type != Plain && q.Declare == Everything {
		q.SingleActiveConsumer = true
	}
	q.Retry = q.Retry.withDefaults()
	q.Retry.Delays = slices.Clone(q.Retry.Delays)
	q.DeadLetter = q.DeadLetter.withDefaults(q.Name)
	return q
}

// QueueType is how the broker stores a queue.
type QueueType int

const (
	// Quorum queues are replicated, and keep a dead letter until its target has
	// confirmed it.
	Quorum QueueType = iota

	// Classic queues live on one node and can have up to 255 priorities. What
	// they dead-letter themselves (on expiry or reject) is lost if its target
	// is missing, full or down.
	Classic

	// Plain is declared with no arguments at all, as other libraries that share it
	// do. It has the virtual host's default type, classic unless that was changed,
	// and dead-letters nothing itself.
	Plain
)

// String returns the type as the broker spells it.
func (t QueueType) String() string {
	switch t {
	case Quorum:
		return "quorum"
	case Classic, Plain:
		return "classic"
	default:
		return fmt.Sprintf("QueueType(%d)", int(t))
	}
}

// DeclareMode says how much of a layout is created on the broker.
type DeclareMode int

const (
	// Everything declares the work queue, its side queues, the exchanges and
	// the bindings.
	Everything DeclareMode = iota

	// SideQueuesOnly leaves the work queue as its owner declared it, and only
	// checks that it exists. The rest is declared, Bindings included.
	SideQueuesOnly

	// VerifyOnly changes nothing, for accounts that may not declare. It checks
	// that the queues and exchanges exist, and that no queue is a stream.
	// Their arguments and bindings are taken on trust.
	VerifyOnly
)
