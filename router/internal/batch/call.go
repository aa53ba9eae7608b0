package batch

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
)

var errNacked = errors.New("the handler nacked the message")

// call is one call of the user's function. It passes the middlewares Timeout and Isolate
// as if it were a message, and is that message's control, on behalf of all its members.
type call struct {
	delivery.Control // the first member's
	members          []*Member
	shares           []share
	msg              *message.Message
}

// result is a call's, if any member has failed. It is an error in order to pass the middlewares.
type result struct {
	named map[int]error // by position
	rest  error         // of all others
}

func (r *result) Unwrap() error { return r.rest }

// Error is seen only as a part of a timeout's text.
func (r *result) Error() string {
	if r.rest != nil {
		return wire.ErrorText(r.rest)
	}
	return wire.ErrorText(r.named[slices.Min(slices.Collect(maps.Keys(r.named)))])
}

func (h *Handler) call(ctx context.Context, members []*Member) (r result, took time.Duration) {
	c := &call{Control: members[0].control, members: members, shares: make([]share, len(members)), msg: message.NewMessage("", nil)}
	for i, m := range members {
		c.shares[i].fill(m)
	}
	if len(members) == 1 { // for events
		c.msg = members[0].msg.Copy()
		c.msg.Payload = nil
	}
	ctx, end := h.calls.Start(ctx, len(members), func(i int) context.Context { return c.shares[i].values })
	c.msg.SetContext(context.WithValue(ctx, delivery.Key{}, c))

	began := time.Now()
	_, err := h.guarded(c.msg)
	if own, ok := err.(*result); ok { //nolint:errorlint // a wrapped one came too late to count
		r = *own
	} else if err != nil {
		r = result{c.refusals(), err}
	}
	end(r.rest)
	return r, time.Since(began)
}

// invoke is the handler at the end of those middlewares.
func (h *Handler) invoke(msg *message.Message) ([]*message.Message, error) {
	ctx := msg.Context()
	c, _ := ctx.Value(delivery.Key{}).(*call)
	msgs := make([]*message.Message, len(c.shares))
	for i := range c.shares {
		msgs[i] = c.shares[i].msg
		msgs[i].SetContext(memberContext{ctx, &c.shares[i]})
	}
	named, rest := h.handle(ctx, msgs)
	for i, msg := range msgs {
		// With an error for the whole batch, a nack says no more than that.
		if rest == nil && named[i] == nil && chans.IsClosed(msg.Nacked()) {
			named[i] = errNacked
		}
	}
	if len(named) == 0 && rest == nil {
		return nil, nil
	}
	// A socket's deadline can pass just before the context ends. Without this wait, the messages that
	// a slow one left no time for would have failures of their own.
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		<-ctx.Done()
	}
	if len(named) == 0 {
		return nil, rest
	}
	return nil, &result{named, rest}
}

func (c *call) refusals() map[int]error {
	named := map[int]error{}
	for i := range c.shares {
		if err := c.shares[i].refusal.Load(); err != nil {
			named[i] = *err
		}
	}
	return named
}

func (c *call) Message() *message.Message        { return c.msg }
func (c *call) Scratch() *delivery.Scratch       { return nil }
func (c *call) Order() delivery.Order            { return delivery.Order{} }
func (c *call) Membership() *delivery.Membership { return nil }
func (c *call) Permit() bool                     { return true } // each member has its own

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
