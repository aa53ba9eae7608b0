package router

import (
	"errors"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/delivery"
)

// decorators puts one of the router's own on each side of the user's. Watermill
// decorates a handler's publisher, then its subscriber, and then subscribes, all
// under one lock. So the fields are about the handler that it is starting.
type decorators struct {
	output *output // nil if the handler's publisher is not one

	plain, watched message.Subscriber
	keeper         *contextKeeper
	onSubscriber   bool // the user has added one
}

// addFirst comes before the user can add any. Watermill applies publisher
// decorators last to first, and subscriber decorators first to last.
func (d *decorators) addFirst(router *message.Router, newKeeper func() *contextKeeper) {
	router.AddPublisherDecorators(func(p message.Publisher) (message.Publisher, error) {
		if d.output != nil {
			d.output.decorated = p
		}
		return p, nil
	})
	router.AddSubscriberDecorators(func(s message.Subscriber) (_ message.Subscriber, err error) {
		d.plain, d.keeper = s, newKeeper()
		d.watched, err = message.MessageTransformSubscriberDecorator(d.keeper.remember)(s)
		return d.watched, err
	})
}

// addLast is a plugin that runs after the user's.
func (d *decorators) addLast(router *message.Router) error {
	router.AddPublisherDecorators(func(p message.Publisher) (message.Publisher, error) {
		own, _ := p.(borrowed)
		d.output = own.output
		return p, nil
	})
	router.AddSubscriberDecorators(func(s message.Subscriber) (message.Subscriber, error) {
		if d.onSubscriber = s != d.watched; !d.onSubscriber {
			return d.plain, nil
		}
		return message.MessageTransformSubscriberDecorator(d.keeper.restore)(s)
	})
	return nil
}

// limitUntied keeps to the rate if a decorator has made a message with another UUID. The stack
// cannot tell that it stands for a delivery, and would not ask for a permit.
func limitUntied(next message.HandlerFunc) message.HandlerFunc {
	return func(msg *message.Message) ([]*message.Message, error) {
		if delivery.ControlOf(msg) != nil {
			return next(msg)
		}
		switch control, found := msg.Context().Value(delivery.Key{}).(delivery.Control); {
		case !found:
			return nil, errors.New("a subscriber decorator has replaced both the message's UUID and its context, so Consumer.Rate cannot give it a permit: keep one of them")
		case !control.Permit():
			return nil, delivery.Interrupted(delivery.ErrNoPermit)
		}
		return next(msg)
	}
}
