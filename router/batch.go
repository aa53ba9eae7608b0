package router

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
)

// Batch says when messages are handed to a [BatchHandler]: once there are enough, once the
// first has waited for long enough, or at a shutdown.
type Batch struct {
	// Size is the most messages in a batch. Each has a worker, so Consumer.Workers/Size batches
	// run at a time. Workers defaults to twice Size, and Prefetch to twice Workers. Default: 100.
	Size int

	// MaxBytes is the most that the bodies of a batch add up to, as they arrived. A larger
	// message is a batch by itself. Default: 16 MiB.
	MaxBytes int

	// Wait is how long a message waits for others. Default: 100 ms.
	Wait time.Duration
}

// BatchHandler handles several messages in one call. It returns nil if all have succeeded,
// [BatchErrors] if some have failed, or any other error if the batch has failed as a whole.
//
// ctx ends with [Consumer.Timeout], which starts with the call, or when a shutdown is forced.
// Each message's own context ends with it, and has that message's span.
type BatchHandler = func(ctx context.Context, msgs []*message.Message) error

// HandleBatch is [Router.Handle] for a handler of batches. Each message still has its own
// outcome, attempts, dead letter, dedup key and span. To have the bodies decoded, see [TypedBatch].
//
// An error for the whole batch, a panic or a timeout costs each message an attempt, and counts once
// for the breaker. It parks none: such a batch is split and run again, until the message at fault
// has failed alone. So what a failed call has done must be rolled back, or be safe to repeat.
//
// With an [Order] a batch has at most one message of each key.
func (r *Router) HandleBatch(c Consumer, b Batch, handle BatchHandler) error {
	var err error
	switch {
	case handle == nil:
		err = errors.New("the handler is nil")
	case c.Ack == AckManual:
		err = errors.New("field Ack is AckManual, but a batch is settled by what its handler returns: leave it out")
	default:
		return r.add(c, extras{batch: &b, handleBatch: handle}, nil)
	}
	return fmt.Errorf("router: Consumer %q: %w", cmp.Or(c.Name, c.Queue.Name), err)
}
