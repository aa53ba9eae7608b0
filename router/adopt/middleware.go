package adopt

import (
	"context"
	"errors"
	"runtime/debug"
	"slices"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/middleware"
)

var errGoexit = errors.New("the handler called runtime.Goexit")

// Middleware is for the whole router, best after its others. It gives the kit's subscriber
// the handler's error, which decides between a retry and a dead letter, and turns a panic into
// one. The error is returned too, so the router nacks that attempt.
//
// It acks nothing, and puts the attempt's span in the context. A message of any other
// subscriber passes untouched.
func (k *Kit) Middleware(next message.HandlerFunc) message.HandlerFunc {
	return func(msg *message.Message) ([]*message.Message, error) {
		if a := attemptIn(msg.Context()); a != nil && a.owns(msg) {
			return a.handle(msg, next)
		}
		found, _ := k.attempts.Load(msg)
		if a, ok := found.(*attempt); ok { // something further out has replaced its context
			msg.SetContext(withValuesOf{msg.Context(), a.ctx})
			return a.handle(msg, next)
		}
		return next(msg)
	}
}

func (a *attempt) handle(msg *message.Message, next message.HandlerFunc) (out []*message.Message, err error) {
	s, ctx := a.relay.sub, msg.Context()
	if name := message.HandlerNameFromCtx(ctx); name != "" {
		s.handler.CompareAndSwap(nil, &name)
	}
	if start, ok := a.ctx.Value(delivery.SpanKey{}).(delivery.StartSpan); ok {
		ctx = start(ctx)
		msg.SetContext(ctx)
	}
	end, returned := a.begin(), false
	defer func() {
		if value := recover(); value != nil {
			out, err = nil, &middleware.PanicError{Value: value, Stack: string(debug.Stack())}
			a.reportPanic(err)
		} else if !returned {
			err = errGoexit
			msg.Nack() // the router will not
		}
		end(err)
	}()
	out, err = next(msg)
	switch returned = true; {
	case errors.Is(context.Cause(a.ctx), millrace.ErrTimeout): // it is retried, so its output is not to be sent
		return nil, errors.Join(context.Cause(a.ctx), err)
	case err != nil:
		return out, markUndecodable(msg, err)
	case slices.Contains(out, nil): // the router would panic
		return nil, millrace.Permanent(errors.New("the handler returned a nil message"))
	}
	telemetry.PassOn(ctx, out)
	for _, produced := range out {
		produced.SetContext(context.WithValue(produced.Context(), outputKey{}, a))
	}
	return out, nil
}

func (a *attempt) reportPanic(err error) {
	s := a.relay.sub
	s.subscriber.broker.report.Emit(millrace.Event{
		Kind: millrace.EventPanicked, Queue: s.queue.name(), Handler: s.server.Status().Handler, MessageID: a.uuid, Attempt: middleware.Attempt(a.msg), Err: err,
	})
}

// withValuesOf is a context that has another's values where it lacks them.
type withValuesOf struct {
	context.Context
	other context.Context
}

func (c withValuesOf) Value(key any) any {
	if value := c.Context.Value(key); value != nil {
		return value
	}
	return context.WithoutCancel(c.other).Value(key)
}
