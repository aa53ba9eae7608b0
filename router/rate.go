package router

import "github.com/ThreeDotsLabs/watermill/message"

// Rate limits how often a consumer's attempts start, retries included. A message waits for its
// permit before the timeout begins, and spends no attempt on that. A duplicate that
// [Consumer.Dedup] skips uses no permit, and nor does a message that the poison guard refuses.
//
// In any time T, at most PerSecond × (T + 250 ms) + Burst attempts start for a key.
type Rate struct {
	// PerSecond is how many attempts may start in a second; 1.0/60 is one a minute. Required.
	PerSecond float64

	// Burst is how many may start at once after a quiet time. Default: 1.
	Burst int

	// Shared names a limit that all consumers with the same name share, in every process and
	// on every queue of the virtual host. It needs only the broker. Default: the limit is
	// this consumer's, in this process alone.
	Shared string

	// Key gives each key a limit of its own, and lets other keys pass one that waits, unless
	// there is only one worker. It is called once for each delivery, outside the timeout, so it
	// must be quick, and must not write to the payload. The empty key is a key like any other,
	// and is also that of a message that makes Key panic. Default: one limit for all messages.
	Key func(msg *message.Message) string
}
