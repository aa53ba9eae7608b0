package middleware

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/nils"
)

// OutputConfig says where a handler's returned messages go.
type OutputConfig struct {
	// Publisher sends them. Like [Config.Publisher], it must outlast the router.
	Publisher message.Publisher

	// Topic is what they are published to.
	Topic string
}

// Output publishes the messages that the handler returns, so that a failure to
// do so is retried and parked like any other. Left to Watermill, it is a nack,
// which spins. It needs Config.Output.
//
// It acks nothing and leaves the context alone. It goes inside [Retry] and
// [Dedup], and outside [Timeout].
func Output(c Config) (message.HandlerMiddleware, error) {
	if c.Output == nil || nils.Is(c.Output.Publisher) {
		return nil, errors.New("middleware: Output.Publisher is nil: set it to the publisher of the handler's messages")
	}
	to := *c.Output
	return c.base().forOwnQueue(func(_ *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
		out, err := next(msg)
		if err != nil || len(out) == 0 {
			return nil, err
		}
		if slices.Contains(out, nil) {
			return nil, millrace.Permanent(errors.New("the handler returned a nil message"))
		}
		if err := protect(func() error { return to.Publisher.Publish(to.Topic, out...) }); err != nil {
			return nil, fmt.Errorf("publishing the handler's output to %q: %w", to.Topic, err)
		}
		return nil, nil
	}), nil
}
