package consume

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/middleware"
)

// DefaultDrain is how long a shutdown waits for running handlers.
const DefaultDrain = 45 * time.Second

const (
	defaultWorkers    = 8
	prefetchPerWorker = 4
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

	// Weights are the levels' shares of the workers, highest first, or all zero.
	Weights [4]int

	Workers, Prefetch int
	AtMostOnce        bool
	BodyIsSafe        bool // nothing that reads Messages writes to a body
	NackDelay         time.Duration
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
	}
	c.Workers = cmp.Or(c.Workers, min(defaultWorkers, cmp.Or(c.Prefetch, maxPrefetch)))
	c.Prefetch = cmp.Or(c.Prefetch, min(c.Workers*prefetchPerWorker, maxPrefetch))
	c.NackDelay = cmp.Or(c.NackDelay, backoff.Pause)
	return nil
}

// Source is the queue that is consumed.
func (c *Config) Source() string {
	if c.DeadLetters {
		return c.Stack.Queue.WithDefaults().DeadLetter.Queue
	}
	return c.Stack.Queue.Name
}

// CheckDrain returns the time to drain, with its default.
func CheckDrain(d time.Duration) (time.Duration, error) {
	if d != 0 && d < time.Millisecond {
		return 0, fmt.Errorf("field DrainTimeout is %v: use a duration such as 45*time.Second, or 0 for the default", d)
	}
	return cmp.Or(d, DefaultDrain), nil
}
