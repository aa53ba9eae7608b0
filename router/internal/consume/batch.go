package consume

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/internal/batch"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/topology"
)

const (
	defaultBatchSize  = 100
	defaultBatchBytes = 16 << 20
	defaultBatchWait  = 100 * time.Millisecond

	defaultBatches = 2 // at a time
)

// Batch is router.Batch, with what runs it.
type Batch struct {
	machine.Batching
	Handler *batch.Handler // set by [Config.HandleBatches]
}

// fillBatch sets the defaults of the batches, and the workers and prefetch that they need.
func (c *Config) fillBatch() error {
	b := c.Batch
	switch {
	case b == nil:
		return nil
	case b.Size < 0 || b.Size > maxPrefetch:
		return fmt.Errorf("field Batch.Size is %d: use 1 to %d, or 0 for the default", b.Size, maxPrefetch)
	case b.MaxBytes < 0:
		return fmt.Errorf("field Batch.MaxBytes is %d: use a positive number, or 0 for the default", b.MaxBytes)
	case b.Wait != 0 && b.Wait < time.Millisecond:
		return fmt.Errorf("field Batch.Wait is %v: use a duration such as 50*time.Millisecond, or 0 for the default", b.Wait)
	case c.AtMostOnce:
		return errors.New("field Ack is AckAtMostOnce, but finding the message that makes a batch fail runs the others again: leave it out")
	}
	b.Size, b.MaxBytes, b.Wait = cmp.Or(b.Size, defaultBatchSize), cmp.Or(b.MaxBytes, defaultBatchBytes), cmp.Or(b.Wait, defaultBatchWait)
	switch {
	case c.Workers != 0 && c.Workers < b.Size:
		return fmt.Errorf("field Workers is %d, so a batch of %d could never fill: each of its messages has a worker; "+
			"use Batch.Size times the batches that are to run at a time, or leave Workers out", c.Workers, b.Size)
	case c.Prefetch != 0 && c.Prefetch < b.Size:
		return fmt.Errorf("field Prefetch is %d, so a batch of %d could never fill: raise it, or leave it out", c.Prefetch, b.Size)
	}
	c.Workers = cmp.Or(c.Workers, min(defaultBatches*b.Size, cmp.Or(c.Prefetch, maxPrefetch)))
	return c.checkBatchTime()
}

// checkBatchTime leaves room for a batch that waits for another, runs, and then has one member run alone.
func (c *Config) checkBatchTime() error {
	limit, q := c.consumerTimeout(), c.Stack.Queue.WithDefaults()
	if c.Batch.Wait > limit/3 {
		return fmt.Errorf("field Batch.Wait is %v, but messages wait unacked, and the broker takes them back after %v: use at most a third of that, "+
			"or on a quorum queue that Millrace declares raise Queue.ConsumerTimeout", c.Batch.Wait, limit)
	}
	// Any other queue can have no ConsumerTimeout, though the broker's may well suit a long Timeout.
	own := q.Declare != topology.SideQueuesOnly && q.Type == topology.Quorum
	if longest := c.Batch.Wait + machine.BatchPatience(limit) + 2*c.Stack.Timeout; own && longest >= limit {
		return fmt.Errorf("field Timeout is %v, and a message may stay unacked for %v: Batch.Wait, the wait for an earlier batch, its batch, and a run alone; "+
			"but the broker takes it back after %v: lower Timeout or Batch.Wait, or raise Queue.ConsumerTimeout", c.Stack.Timeout, longest, limit)
	}
	return nil
}

// HandleBatches returns the settings of each message's middlewares, at whose end is c.Batch.Handler.
// The timeout is a call's. A message's own only ends a middleware that hangs.
func (c *Config) HandleBatches(handle batch.Func) (perMessage middleware.Config, err error) {
	c.Batch.Handler, err = batch.New(c.Stack, machine.BatchPatience(c.consumerTimeout()), handle)
	if perMessage = c.Stack; perMessage.Timeout > 0 {
		limits := middleware.Limits{Timeout: 2*c.consumerTimeout() + 4*c.Stack.Timeout}
		perMessage.Limits = func(*message.Message) middleware.Limits { return limits }
		perMessage.Timeout += c.Batch.Wait // what an attempt takes, for the check of retries in place
	}
	return perMessage, err
}
