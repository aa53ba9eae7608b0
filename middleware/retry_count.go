package middleware

import (
	"strconv"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
)

// RetryCount keeps x-retry-count and x-first-failure true. On the way in it
// clears a count that is garbage or belongs to another queue than Config.Queue.
// When an error passes on the way out, it counts the failure in the message's
// metadata, for whatever retries or parks it further out.
//
// It acks nothing and leaves the context's deadline alone. It goes outside the rest.
func RetryCount(c Config) (message.HandlerMiddleware, error) {
	b := c.base()
	return b.middleware(func(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
		past := f.past()
		if _, counted := msg.Metadata[millrace.HeaderRetryCount]; counted {
			msg.Metadata[millrace.HeaderRetryCount] = strconv.Itoa(past.Failed)
			if past.First.IsZero() {
				delete(msg.Metadata, millrace.HeaderFirstFailure)
			}
		}
		out, err := next(msg)
		if err != nil && !isKept(err) && !isExcused(err) {
			delivery.Adopt(msg.Metadata, b.workQueue(f))
			f.stampFailure(msg.Metadata, past.Failed+1)
		}
		return out, err
	}), nil
}

// Attempt returns which attempt at msg this is; the first is 1.
func Attempt(msg *message.Message) int {
	if f := flightOf(msg); f != nil {
		return f.attempt()
	}
	return wire.Count(msg.Metadata[millrace.HeaderRetryCount]) + 1
}

func (f *flight) stampFailure(md message.Metadata, failed int) {
	f.past().Failing(failed, f.now()).Stamp(md)
}
