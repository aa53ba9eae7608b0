package batch

import (
	"context"
	"errors"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
)

var errNacked = errors.New("the handler nacked the message")

// call is one call of the user's function. It passes the middlewares Timeout and Isolate
// as if it were a message, and is that message's control, on behalf of all its members.
type call struct {
	delivery.Control // the first member's
	members          []*Member
	msg              *message.Message
}

// result is a call's, if any member has failed. It is an error in order to pass the middlewares.
type result struct {
	named map[int]error // by position
	rest  error         // of all others
}

func (*result) Error() string   { return "messages of the batch failed" }
func (r *result) Unwrap() error { return r.rest }

func (h *Handler) call(ctx context.Context, members []*Member) (r result, took time.Duration) {
	contexts := make([]context.Context, len(members))
	for i, m := range members {
		contexts[i] = m.msg.Context()
	}
	c := &call{Control: members[0].control, members: members, msg: message.NewMessage("", nil)}
	if len(members) == 1 { // for events
		c.msg = members[0].msg.Copy()
		c.msg.Payload = nil
	}
	ctx, end := h.report.Telemetry.StartBatch(ctx, c.Topic(), h.stack.Name, contexts)
	c.msg.SetContext(context.WithValue(ctx, delivery.Key{}, c))

	began := time.Now()
	_, err := h.guarded(c.msg)
	if r.rest = err; err != nil {
		if own, ok := err.(*result); ok { //nolint:errorlint // a wrapped one came too late to count
			r = *own
		}
	}
	end(r.rest)
	return r, time.Since(began)
}

// invoke is the handler at the end of those middlewares.
func (h *Handler) invoke(msg *message.Message) ([]*message.Message, error) {
	ctx := msg.Context()
	c, _ := ctx.Value(delivery.Key{}).(*call)
	msgs := make([]*message.Message, len(c.members))
	for i, m := range c.members {
		msgs[i] = m.copyFor(ctx)
	}
	named, rest := h.handle(ctx, msgs)
	for i, msg := range msgs {
		if named[i] == nil && chans.IsClosed(msg.Nacked()) {
			named[i] = errNacked
		}
	}
	if len(named) == 0 {
		return nil, rest
	}
	return nil, &result{named, rest}
}

func (c *call) Message() *message.Message  { return c.msg }
func (c *call) Scratch() *delivery.Scratch { return nil }
func (c *call) Order() delivery.Order      { return delivery.Order{} }
func (c *call) Permit() bool               { return true } // each member has its own

func (c *call) Begin(timeout time.Duration) {
	for _, m := range c.members {
		m.control.Begin(timeout)
	}
}

func (c *call) Abandon() (returned func()) {
	var all []func()
	for _, m := range c.members {
		all = append(all, m.control.Abandon())
	}
	return func() {
		for _, returned := range all {
			returned()
		}
	}
}
