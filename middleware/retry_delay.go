package middleware

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

// maxWaitHere bounds the wait of a retry for which the broker has no place.
const maxWaitHere = sendTimeout / 2

// delayer is a [Publisher] that has a delay ladder.
type delayer interface {
	PublishAfter(ctx context.Context, delay time.Duration, exchange, key string, msg *message.Message) error
}

// delayAfter is the wait after this failure of this attempt.
func (r *retrier) delayAfter(err error, attempt int) time.Duration {
	if r.isExtra(err, attempt) {
		longer := r.policy
		longer.Attempts = attempt + 1
		return r.delayOr(cmp.Or(longer.Delay(attempt), backoff.Pause), err, attempt)
	}
	return r.delayOr(r.policy.Delay(attempt), err, attempt)
}

// isExtra reports whether a retry is beyond the queue's attempts, by the message's own
// [Limits]. Its delay may then have no retry queue.
func (r *retrier) isExtra(err error, attempt int) bool {
	return attempt >= r.policy.Attempts && !isExcused(err)
}

// delayOr is delayAfter, with delay in place of the queue's.
func (r *retrier) delayOr(delay time.Duration, err error, attempt int) time.Duration {
	if asked, ok := errtype.As[*millrace.RetryError](err); ok {
		return min(max(asked.Delay, 0), topology.MaxDelay)
	}
	if r.delayFunc == nil && r.jitter == 0 {
		return delay
	}
	if r.delayFunc != nil {
		r.report.Hook("RetryDelay", func() { delay = r.delayFunc(attempt, err) })
	}
	delay = min(max(delay, 0), topology.MaxDelay)
	return min(delay+time.Duration(rand.Float64()*r.jitter*float64(delay)), topology.MaxDelay)
}

// ways are the routes back to one work queue.
type ways struct {
	queues map[time.Duration]*destination // the retry queues, and for zero the tail
	delays []time.Duration                // their keys, ascending
	ladder *destination                   // nil if the publisher has none
}

func newWays(c Config, level topology.Queue) *ways {
	c.Queue = level
	w := &ways{queues: map[time.Duration]*destination{}}
	for _, delay := range append(delaysOf(level.Retry), level.Retry.Delay(1), 0) {
		name := level.RetryQueue(delay)
		if delay == 0 {
			name = level.Name
		}
		w.queues[delay], w.delays = newDestination(c, name, "", name, delay.String()), append(w.delays, delay)
	}
	slices.Sort(w.delays)
	if _, ok := c.Publisher.(delayer); ok {
		w.ladder = newDestination(c, level.Name, "", level.Name, "")
	}
	return w
}

// after returns the way that takes delay, and how long it really takes. Without a
// ladder that is the shortest retry queue that is long enough, else the longest.
func (w *ways) after(delay time.Duration) (*destination, time.Duration) {
	i, exact := slices.BinarySearch(w.delays, delay)
	if exact || w.ladder == nil {
		delay = w.delays[min(i, len(w.delays)-1)]
		return w.queues[delay], delay
	}
	return w.byLadder(delay), delay
}

func (w *ways) byLadder(delay time.Duration) *destination {
	d := *w.ladder
	d.delay, d.pending = delay, delay.String()
	return &d
}

// longest is the tail of the work queue if there is no retry queue.
func (w *ways) longest() *destination { return w.queues[w.delays[len(w.delays)-1]] }

// around returns the way by the ladder, and by queue only if that is not allowed.
func (w *ways) around(queue *destination, delay time.Duration) *destination {
	ladder, ok := queue.publisher.(delayer)
	if !ok {
		return queue
	}
	d := w.byLadder(delay)
	d.publisher = ladderOrQueue{queue.publisher, ladder, queue.name, queue == w.queues[0]}
	return d
}

// ladderOrQueue is for a service that may not be allowed a ladder, since it asked for none.
type ladderOrQueue struct {
	Publisher
	ladder delayer
	queue  string
	isTail bool // of the work queue, so the wait has to be here
}

func (p ladderOrQueue) PublishAfter(ctx context.Context, delay time.Duration, exchange, key string, msg *message.Message) error {
	err := p.ladder.PublishAfter(ctx, delay, exchange, key, msg)
	if errors.Is(err, publisher.ErrRefused) || errors.Is(err, publisher.ErrUnroutable) {
		if p.isTail {
			backoff.Sleep(ctx, min(delay, maxWaitHere))
		}
		return p.PublishTo(ctx, "", p.queue, msg)
	}
	return err
}

// retries is nil with another subscriber than Millrace's.
func (f *flight) retries() *delivery.Retries {
	if f.control == nil {
		return nil
	}
	return f.control.Retries()
}

func isSnooze(err error) bool {
	asked, ok := errtype.As[*millrace.RetryError](err)
	return ok && asked.Err == nil
}
