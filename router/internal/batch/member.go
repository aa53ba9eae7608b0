package batch

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"sync/atomic"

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
	*entry
	msg *message.Message

	err  error
	own  bool // err is not that of a call with others, and says more than that it was not run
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

// share is a member's part in one call.
type share struct {
	msg     *message.Message // a copy, since the call may change it, or outlive its timeout
	values  context.Context
	refusal atomic.Pointer[error]
}

type shareKey struct{}

func (s *share) fill(m *Member) {
	s.msg, s.values = message.NewMessage(m.msg.UUID, bytes.Clone(m.msg.Payload)), context.WithoutCancel(m.msg.Context())
	if m.msg.Metadata != nil {
		s.msg.Metadata = maps.Clone(m.msg.Metadata)
	}
}

// Refuse records the failure of a message that the handler leaves out of its work. It counts
// only if the handler then gives no result, because of a panic or the timeout.
func Refuse(msg *message.Message, err error) {
	if s, ok := msg.Context().Value(shareKey{}).(*share); ok && s.msg == msg {
		s.refusal.Store(&err)
	}
}

// memberContext has a message's own values, and ends with the call's context.
type memberContext struct {
	context.Context
	share *share
}

func (c memberContext) Value(key any) any {
	if key == (shareKey{}) {
		return c.share
	}
	if value := c.share.values.Value(key); value != nil {
		return value
	}
	return c.Context.Value(key)
}
