// Package backoff paces whatever is tried again, so that nothing spins.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// Pause is the wait before a message that could not be settled is tried again.
const Pause = 250 * time.Millisecond

// Exponential returns first, doubled for each failure after the first, up to limit.
func Exponential(failures int, first, limit time.Duration) time.Duration {
	d := first
	for ; failures > 1 && d > 0 && d < limit; failures-- {
		if d > limit/2 {
			return limit
		}
		d *= 2
	}
	return min(d, limit)
}

// Jitter shortens d by up to half, at random.
func Jitter(d time.Duration) time.Duration { return d - rand.N(max(d, 0)/2+1) }

// Sleep waits for d, and reports false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
