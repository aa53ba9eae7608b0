package middleware

import (
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
)

// Limits are one message's own. A field that is zero keeps the queue's.
// Attempts beyond the queue's go on through its Delays, with 250 ms in place of none.
type Limits struct {
	Timeout  time.Duration
	Attempts int
}

func (b *base) limitsOf(msg *message.Message) (limits Limits) {
	if b.limits != nil {
		b.report.Hook("Limits", func() { limits = b.limits(msg) })
	}
	return limits
}

func (b *base) attemptsOf(msg *message.Message, otherwise int) int {
	if n := b.limitsOf(msg).Attempts; n > 0 {
		return n
	}
	return otherwise
}

func (b *base) timeoutOf(msg *message.Message, otherwise time.Duration) time.Duration {
	if d := b.limitsOf(msg).Timeout; d > 0 || d == NoTimeout {
		return d
	}
	return otherwise
}
