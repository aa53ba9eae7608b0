package middleware

import (
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
)

func init() {
	delivery.Watch = func(config any, w delivery.Watcher) {
		if c, ok := config.(*PoisonConfig); ok {
			c.watcher = w
		}
	}
}

// watch runs next, and lets the watcher have a say in how the attempt ends.
func (g *guard) watch(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
	var out []*message.Message
	err := g.watcher.Begin(msg)
	ctx := msg.Context()
	if err == nil {
		out, err = next(msg)
	}
	if err != nil && (isKept(err) || f.returning(ctx)) {
		return out, err
	}
	msg.SetContext(ctx)
	err = g.watcher.End(msg, f.originalInContext, err, err != nil && isExcused(err))
	if err != nil && !isExcused(err) && reasonOf(err) == millrace.ReasonDiscarded {
		g.watcher.Dropped(f.originalInContext(), millrace.ReasonDiscarded, err)
	}
	return out, err
}

func (f *flight) originalInContext() *message.Message {
	msg := f.original()
	msg.SetContext(f.values())
	return msg
}
