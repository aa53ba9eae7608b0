package topology

import (
	"slices"
	"time"
)

const (
	defaultAttempts    = 4
	defaultRejectDelay = 10 * time.Second

	// maxRetryQueues stops a generated list of delays from flooding the broker,
	// where each quorum queue is a Raft group.
	maxRetryQueues = 100
)

// Retry says how often, and after what waits, a failed message comes back.
type Retry struct {
	// Attempts counts handler calls, the first included, so 1 means no retry.
	// Default: 4.
	Attempts int

	// Delays are the waits after the first failure, the second, and so on, in
	// whole milliseconds. The last one repeats and spare ones are ignored. Zero
	// sends the message straight to the tail of the work queue. Each distinct
	// delay has its own queue, up to 100 of them. Default: 1 s, 10 s and 1 min;
	// with [RetryByReject], 10 s.
	Delays []time.Duration

	// Layout is where a message waits, and how it gets there. Default: [RetryByCopy].
	Layout RetryLayout
}

// RetryLayout is where a failed message waits, and how it gets there.
type RetryLayout int

const (
	// RetryByCopy publishes a copy to the queue for its delay, such as
	// "orders.retry.10s", and acks the original once the copy is confirmed.
	RetryByCopy RetryLayout = iota

	// RetryByReject rejects the message, and the broker moves it to
	// "orders.retry". It allows one fixed delay and needs Millrace's subscriber.
	// The work queue's dead-letter route is taken, so it can have no TTL, and
	// its messages must have no expiration of their own.
	RetryByReject

	// RetryInPlace has no retry queue. The message stays unacked in the process
	// while it waits, so a subscriber that hands out one at a time keeps its
	// order. It works on any Pub/Sub. A restart begins the attempts again.
	RetryInPlace
)

// Delay returns the wait after the given attempt has failed; the first attempt
// is 1. An attempt out of range counts as the nearest one that is retried, so
// the result always belongs to a queue that is declared.
func (r Retry) Delay(attempt int) time.Duration {
	delays := r.usedDelays()
	if len(delays) == 0 {
		return 0
	}
	return delays[min(max(attempt, 1), len(delays))-1]
}

func (r Retry) withDefaults() Retry {
	if r.Attempts == 0 {
		r.Attempts = defaultAttempts
	}
	switch {
	case len(r.Delays) > 0:
	case r.Layout == RetryByReject:
		r.Delays = FixedDelay(defaultRejectDelay)
	default:
		r.Delays = []time.Duration{time.Second, 10 * time.Second, time.Minute}
	}
	return r
}

// usedDelays returns Delays without the spare ones.
func (r Retry) usedDelays() []time.Duration {
	r = r.withDefaults()
	if r.Layout == RetryByReject {
		// The work queue points at the retry queue even if nothing is retried.
		return r.Delays[:1]
	}
	return r.Delays[:min(max(r.Attempts, 1)-1, len(r.Delays))]
}

// queuedDelays returns the delays that need a queue, once each, shortest first.
func (r Retry) queuedDelays() []time.Duration {
	if r.Layout == RetryInPlace {
		return nil
	}
	delays := slices.Compact(slices.Sorted(slices.Values(r.usedDelays())))
	return slices.DeleteFunc(delays, func(d time.Duration) bool { return d <= 0 })
}
