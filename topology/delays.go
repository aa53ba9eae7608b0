package topology

import (
	"math"
	"time"
)

// FixedDelay returns [Retry.Delays] that wait the same time before every retry.
func FixedDelay(delay time.Duration) []time.Duration {
	return []time.Duration{delay}
}

// LinearDelays returns [Retry.Delays] of step, twice step, three times step and
// so on, up to limit, which then repeats. A limit of zero means none.
// [Retry.Attempts] decides how many of them are used.
func LinearDelays(step, limit time.Duration) []time.Duration {
	if step <= 0 {
		return FixedDelay(step)
	}
	return growingDelays(step, limit, func(n float64) float64 { return n + 1 })
}

// ExponentialDelays returns [Retry.Delays] that start at first and grow by
// factor, rounded to milliseconds, up to limit, which then repeats. A limit of
// zero means none, and a factor of 1 or less means no growth. [Retry.Attempts]
// decides how many of them are used.
func ExponentialDelays(first time.Duration, factor float64, limit time.Duration) []time.Duration {
	if first <= 0 || factor <= 1 || math.IsNaN(factor) {
		if limit > 0 {
			first = min(first, limit)
		}
		return FixedDelay(first)
	}
	return growingDelays(first, limit, func(n float64) float64 { return math.Pow(factor, n) })
}

// growingDelays returns first*scale(0), first*scale(1) and so on. It keeps
// first as given, so that Validate sees a mistake in it. It stops one past the
// most that Validate allows, so that a series which is used that far is an
// error and does not level off unnoticed.
func growingDelays(first, limit time.Duration, scale func(n float64) float64) []time.Duration {
	if limit <= 0 || limit > maxTTL {
		limit = maxTTL
	}
	delays := []time.Duration{min(first, limit)}
	for len(delays) <= maxRetryQueues && delays[len(delays)-1] < limit {
		next := limit
		// Compared as floats, which cannot overflow.
		if exact := float64(first) * scale(float64(len(delays))); exact < float64(limit) {
			next = min(time.Duration(exact).Round(time.Millisecond), limit)
		}
		delays = append(delays, next)
	}
	return delays
}
