package consume

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/topology"
)

// DefaultDrain is how long a shutdown waits for running handlers.
const DefaultDrain = 45 * time.Second

// longTimeout is where prefetched messages could wait out the broker's consumer
// timeout, 30 minutes by default.
const longTimeout = 5 * time.Minute

const (
	defaultWorkers    = 8
	widening, maxWide = 4, 1024        // of the default prefetch
	maxPrefetch       = math.MaxUint16 // AMQP's limit
)

// Config sets up a [Feed].
type Config struct {
	// Stack gives the queue, and how to park a message that killed the process.
	Stack middleware.Config

	// DeadLetters consumes the queue's dead-letter queue instead.
	DeadLetters bool

	// Exclusive consumes a queue of the connection's own, with the queue's bindings.
	Exclusive bool

	// Adopted is nil unless a watermill-amqp config declares the queue.
	Adopted *Adopted

	// Weights are the levels' shares of the workers, highest first, or all zero.
	Weights [4]int

	// Order is nil for none, unless the queue is Ordered.
	Order *Order

	// Rate and Batch are nil for none.
	Rate  *Rate
	Batch *Batch

	Workers, Prefetch int
	AtMostOnce        bool
	AckManual         bool // messages stay unsettled without a worker
	BodyIsSafe        bool // nothing that reads Messages writes to a body
	NackDelay         time.Duration
	CrashTracing      millrace.CrashTracing

	defaultPrefetch bool
}

// Check fills in the defaults. Its errors name a field, without the type.
func (c *Config) Check() error {
	switch {
	case c.Workers < 0 || c.Workers > maxPrefetch:
		return fmt.Errorf("field Workers is %d: use 1 to %d, or 0 for the default", c.Workers, maxPrefetch)
	case c.Prefetch < 0 || c.Prefetch > maxPrefetch:
		return fmt.Errorf("field Prefetch is %d: use 1 to %d, or 0 for the default", c.Prefetch, maxPrefetch)
	case c.Prefetch != 0 && c.Prefetch < c.Workers:
		return fmt.Errorf("field Prefetch is %d, which would leave some of the %d workers idle: raise it, or lower Workers", c.Prefetch, c.Workers)
	case c.Weights != [4]int{} && slices.Min(c.Weights[:]) < 1:
		return errors.New("field Weights has a level below 1, which would starve: give all four a positive weight")
	case c.NackDelay != 0 && c.NackDelay < time.Millisecond:
		return fmt.Errorf("field NackDelay is %v: use a duration such as time.Second, or 0 for the default", c.NackDelay)
	case c.CrashTracing.Solitude != 0 && c.CrashTracing.Solitude < time.Millisecond:
		return fmt.Errorf("field CrashTracing.Solitude is %v: use a duration such as time.Minute, or 0 for the default", c.CrashTracing.Solitude)
	case c.CrashTracing.Off && c.CrashTracing.Solitude != 0:
		return errors.New("field CrashTracing.Solitude has no effect with CrashTracing.Off: leave one of them out")
	}
	if err := cmp.Or(c.checkRate(), c.fillBatch()); err != nil {
		return err
	}
	c.fillOrder()
	c.defaultPrefetch = c.Prefetch == 0
	if c.Workers = cmp.Or(c.Workers, min(defaultWorkers, cmp.Or(c.Prefetch, maxPrefetch))); c.hasLongJobs() {
		c.Prefetch = cmp.Or(c.Prefetch, c.Workers)
	}
	c.Prefetch = cmp.Or(c.Prefetch, min(c.Workers*c.prefetchPerWorker(), maxPrefetch))
	c.NackDelay = cmp.Or(c.NackDelay, backoff.Pause)
	return c.checkRateInPlace()
}

func (c *Config) prefetchPerWorker() int {
	if c.Batch != nil {
		return 2
	}
	return 4
}

func (c *Config) hasLongJobs() bool {
	return c.Stack.Timeout == middleware.NoTimeout || c.Stack.Timeout > longTimeout
}

// Source is the queue that is consumed.
func (c *Config) Source() string {
	if c.DeadLetters {
		return c.Stack.Queue.WithDefaults().DeadLetter.Queue
	}
	return c.Stack.Queue.Name
}

// levels are the layouts of the queues that are consumed, highest first.
func (c *Config) levels() []topology.Queue {
	if c.DeadLetters {
		return c.Stack.Queue.Levels()[:1] // they all have the same
	}
	return c.Stack.Queue.Levels()
}

// hasSideQueues is false where there is nowhere to set a suspect aside.
func (c *Config) hasSideQueues() bool { return !c.DeadLetters && !c.Stack.InProcess }

// hasSuspects reports whether there is a suspects queue, or with an Order a notes queue.
func (c *Config) hasSuspects() bool {
	return c.hasSideQueues() && (c.Adopted == nil || c.Order != nil || !c.CrashTracing.Off)
}

// limited reports whether the queue may have the broker's default delivery limit.
func (c *Config) limited() bool { return c.Adopted == nil || !c.Adopted.OwnLimit }

// handler is the name in events.
func (c *Config) handler() string {
	if c.Adopted != nil {
		return cmp.Or(c.Adopted.Handler(), c.Stack.Name)
	}
	return c.Stack.Name
}

func (c *Config) foreign() bool { return c.Stack.Queue.WithDefaults().Declare != topology.Everything }
func (c *Config) counted() bool { return c.Stack.Queue.WithDefaults().Type == topology.Quorum }

// consumerTimeout is the broker's, as far as the settings tell. AMQP has no way to ask.
func (c *Config) consumerTimeout() time.Duration {
	if c.DeadLetters {
		return machine.DefaultConsumerTimeout
	}
	if c.Adopted != nil && c.Adopted.ConsumerTimeout != 0 {
		return c.Adopted.ConsumerTimeout
	}
	return cmp.Or(c.Stack.Queue.ConsumerTimeout, machine.DefaultConsumerTimeout)
}

func (c *Config) machine(shards int) machine.Config {
	m := machine.Config{
		Workers: c.Workers, Prefetch: c.Prefetch, NackDelay: c.NackDelay, AtMostOnce: c.AtMostOnce,
		Serial: c.Workers == 1 && !c.DeadLetters, SingleActive: c.Stack.Queue.SingleActiveConsumer && !c.DeadLetters,
		Patient: c.DeadLetters, Foreign: c.foreign(),
		Tracing: c.hasSideQueues() && !c.AtMostOnce && !c.CrashTracing.Off, HasSuspects: c.hasSuspects(),
		Solitude:        cmp.Or(c.CrashTracing.Solitude, machine.DefaultSolitude),
		ConsumerTimeout: c.consumerTimeout(), BodyCopies: 1,
	}
	if a := c.Adopted; a != nil {
		m.SingleActive, m.OneConsumer = a.SingleActive, a.Tag != "" || a.Exclusive
	}
	if c.Order != nil {
		m.Order, m.Serial = &machine.Order{OneKey: c.Order.Key == nil, Block: c.Order.Block}, false
		m.SingleActive = !c.shared()
	}
	// Narrowing again hands messages back, which these queues cannot do for free.
	if wide := min(c.Prefetch*widening, maxWide); c.defaultPrefetch && wide > c.Prefetch && !m.Foreign && !m.Serial && !m.SingleActive && !m.AtMostOnce {
		m.WidePrefetch = wide
	}
	if c.limitRate(&m); c.Batch != nil {
		m.Batch = &c.Batch.Batching
	}
	if !c.BodyIsSafe {
		m.BodyCopies++
	}
	for i, level := range c.levels() {
		own := Config{Stack: middleware.Config{Queue: level}, DeadLetters: c.DeadLetters}
		for range shards {
			m.Sources = append(m.Sources, machine.Source{Queue: own.Source(), Level: i, Weight: c.Weights[i]})
		}
	}
	return m
}

// CheckDrain returns the time to drain, with its default.
func CheckDrain(d time.Duration) (time.Duration, error) {
	if d != 0 && d < time.Millisecond {
		return 0, fmt.Errorf("field DrainTimeout is %v: use a duration such as 45*time.Second, or 0 for the default", d)
	}
	return cmp.Or(d, DefaultDrain), nil
}
