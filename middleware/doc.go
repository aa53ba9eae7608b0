// Package middleware decides what happens to one message: it is handled, it
// waits in the broker for another attempt, or it is parked with its cause.
//
// [Stack] returns the middlewares in the order that suits them:
//
//	Observe, RetryCount, DeadLetter, Retry, PoisonGuard, Dedup, Breaker, Output, Timeout, Isolate
//
// Each is a plain Watermill middleware that also works alone, and all take the
// same [Config]. No order of them loses a message. All but [Retry] with a delay
// work on any Watermill Pub/Sub; see [Adapt].
package middleware
