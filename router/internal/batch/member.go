package batch

import (
	"bytes"
	"context"
	"errors"
	"maps"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
)

var errRecalled = errors.New("it has been taken out of its batch")

// Gatherer is the control of a delivery whose consumer makes batches.
type Gatherer interface {
	delivery.Control

	// Gather does not wait. The consumer later gives m to [Handler.Run], or recalls it.
	Gather(m *Member)

	// Leave is given what [delivery.Control.Membership] is to return.
	Leave(delivery.Membership)
}

// Member is a message that waits for its outcome.
type Member struct {
	msg     *message.Message
	control Gatherer
	attempt int

	err  error
	done chan struct{}
}

// Bytes is the size of its body.
func (m *Member) Bytes() int { return len(m.msg.Payload) }

// Recall has the message go back without an attempt.
func (m *Member) Recall() { m.end(delivery.Interrupted(errRecalled)) }

func (m *Member) end(err error) {
	m.err = err
	close(m.done)
}

func (m *Member) await() error {
	m.control.Yield(context.Background(), func() bool { return chans.IsClosed(m.done) })
	<-m.done
	return m.err
}

// copyFor returns the message for one call, which may change it, or outlive its timeout.
func (m *Member) copyFor(ctx context.Context) *message.Message {
	own := message.NewMessage(m.msg.UUID, bytes.Clone(m.msg.Payload))
	if m.msg.Metadata != nil {
		own.Metadata = maps.Clone(m.msg.Metadata)
	}
	own.SetContext(memberContext{ctx, context.WithoutCancel(m.msg.Context())})
	return own
}

// memberContext has a message's own values, and ends with the call's context.
type memberContext struct {
	context.Context
	values context.Context
}

func (c memberContext) Value(key any) any {
	if value := c.values.Value(key); value != nil {
		return value
	}
	return c.Context.Value(key)
}
