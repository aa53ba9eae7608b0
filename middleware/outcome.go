package middleware

import (
	"context"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
)

// Outcome is what the middlewares have made of a message that they return no error for.
type Outcome struct {
	// Kind is the event for it: retried, parked, dropped, rejected, held or duplicate.
	// It is empty if the handler succeeded.
	Kind millrace.EventKind

	// Err is the failure behind that. It is nil after a success, a duplicate or a snooze.
	Err error

	// Failures counts the attempts that failed during the call. With retries in place it
	// can be more than one, and a success can follow them.
	Failures int
}

// OutcomeOf is for a middleware outside the stack, once the stack has returned. That
// returns nil for a message that it has retried or parked, so that Watermill acks it.
func OutcomeOf(msg *message.Message) Outcome {
	if left, ok := msg.Context().Value(outcomeKey{}).(*leftOutcome); ok && left.msg == msg {
		return left.Outcome
	}
	return Outcome{}
}

type outcomeKey struct{}

// leftOutcome names its message, since a context can be passed on to others.
type leftOutcome struct {
	Outcome
	msg *message.Message
}

// add counts one flight, which ended with err.
func (o *Outcome) add(f *flight, err error) {
	o.Kind, o.Err = "", nil
	if e := f.outcome.Load(); e != nil && err == nil {
		if o.Kind = e.Kind; !isSnooze(e.Err) {
			o.Err = e.Err
		}
	}
	if o.Err != nil || err != nil && !isKept(err) {
		o.Failures++
	}
}

// leave returns ctx with the outcome. A plain success needs none, unless it has to hide
// that of an earlier call.
func (o *Outcome) leave(ctx context.Context, msg *message.Message) context.Context {
	if o.Kind == "" && o.Failures == 0 && ctx.Value(outcomeKey{}) == nil {
		return ctx
	}
	return context.WithValue(ctx, outcomeKey{}, &leftOutcome{*o, msg})
}
