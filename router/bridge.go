package router

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/router/internal/consume"
)

// bridge puts the handlers on Watermill's router.
//
// That router starts a goroutine for each message, and passes it through two
// channels. To spare that, the bridge sends it one message only, the probe. The
// first middleware then has the whole chain and the handler's context, and lends
// them to the feed's workers. A subscriber decorator must see every message, so if
// the user has added one, they all take Watermill's way.
type bridge struct {
	watermill  *message.Router
	report     report.Reporter
	handlers   map[string]*subscription // fixed before Watermill runs
	decorators decorators
}

// attach comes before the user can add anything.
func (b *bridge) attach(router *message.Router, r report.Reporter) {
	b.watermill, b.report = router, r
	router.AddMiddleware(b.addStack)
	b.decorators.addFirst(router, func() *contextKeeper { return &contextKeeper{bridge: b} })
}

// addHandlers comes after the user has added all but what plugins do.
func (b *bridge) addHandlers(handlers []*handler, shutDown func()) {
	b.handlers = map[string]*subscription{}
	for _, h := range handlers {
		s := &subscription{handler: h, bridge: b, shutDown: shutDown, probe: message.NewMessage("probe", nil)}
		b.handlers[h.name()] = s
		b.watermill.AddHandler(h.name(), h.pool.Source(), s, "", h.publisher, h.handle)
	}
	b.watermill.AddPlugin(b.decorators.addLast)
}

// ownerKey names the handler in a context that Watermill has not marked.
type ownerKey struct{}

// ownerOf returns nil for a handler that the user added to Watermill's router.
func (b *bridge) ownerOf(ctx context.Context) *subscription {
	if own, marked := ctx.Value(ownerKey{}).(*subscription); marked {
		return own
	}
	return b.handlers[message.HandlerNameFromCtx(ctx)]
}

// addStack is the first middleware on Watermill's router, so that the user's go
// inside the stack. Watermill applies it once for each handler without saying
// which, so the first message has to.
func (b *bridge) addStack(next message.HandlerFunc) message.HandlerFunc {
	var once sync.Once
	var own *subscription
	return func(msg *message.Message) ([]*message.Message, error) {
		once.Do(func() {
			if own = b.ownerOf(msg.Context()); own != nil {
				for _, m := range slices.Backward(own.stack) {
					next = m(next)
				}
				if own.pool.Rate != nil && own.server == nil {
					next = limitUntied(next)
				}
			} else {
				next = newStray(b.report, message.HandlerNameFromCtx(msg.Context())).pace(next)
			}
		})
		if own == nil || msg != own.probe {
			return next(msg)
		}
		own.server.Serve(msg.Context(), func(msg *message.Message) bool { return b.call(next, msg) })
		return nil, nil
	}
}

// call does what Watermill's router does with a message. The stack has dealt with
// any that the handler returned.
func (b *bridge) call(chain message.HandlerFunc, msg *message.Message) (acked bool) {
	defer func() {
		if value := recover(); value != nil {
			b.report.Watermill().Error("Panic recovered in handler. Stack: "+string(debug.Stack()), fmt.Errorf("%v", value), watermill.LogFields{"message_uuid": msg.UUID})
			acked = !msg.Nack()
		}
	}()
	if _, err := chain(msg); err != nil {
		if !errors.Is(err, context.Canceled) {
			b.report.Watermill().Error("Handler returned error", err, watermill.LogFields{"message_uuid": msg.UUID})
		}
		return !msg.Nack()
	}
	return msg.Ack()
}

// subscription is the subscriber that Watermill gets for one handler.
type subscription struct {
	*handler
	bridge   *bridge
	shutDown func()
	probe    *message.Message
	server   consume.Server // set before the probe is sent
}

// Subscribe begins the shutdown when ctx ends. Watermill's router ends it whenever
// it closes, on its signal plugin for one, but does not always call Close.
func (s *subscription) Subscribe(ctx context.Context, _ string) (<-chan *message.Message, error) {
	context.AfterFunc(ctx, s.shutDown)
	server, can := s.feed.(consume.Server)
	if !can || s.bridge.decorators.onSubscriber {
		return s.feed.Messages(), nil
	}
	s.server = server
	s.probe.SetContext(context.WithoutCancel(ctx))
	probes := make(chan *message.Message, 1)
	probes <- s.probe
	go func() { // Watermill's router waits for it
		<-s.feed.Done()
		close(probes)
	}()
	return probes, nil
}

func (s *subscription) Close() error {
	s.shutDown()
	return nil
}
