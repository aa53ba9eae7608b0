package router_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

type decoratorKey struct{}

// replacing is a subscriber decorator that passes on what replace returns, and
// settles the original as that is settled.
type replacing struct {
	message.Subscriber
	replace func(subscribed context.Context, msg *message.Message) *message.Message
}

func (r replacing) Subscribe(ctx context.Context, topic string) (<-chan *message.Message, error) {
	in, err := r.Subscriber.Subscribe(ctx, topic)
	if err != nil {
		return nil, err
	}
	out := make(chan *message.Message)
	go func() {
		defer close(out)
		for msg := range in {
			next := r.replace(ctx, msg)
			next.SetContext(context.WithValue(next.Context(), decoratorKey{}, true))
			out <- next
			select {
			case <-next.Acked():
				msg.Ack()
			case <-next.Nacked():
				msg.Nack()
			}
		}
	}()
	return out, nil
}

func TestTheStackSurvivesWhatASubscriberDecoratorDoesToTheContext(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		layout  topology.RetryLayout
		replace func(context.Context, *message.Message) *message.Message
	}{
		"keeps it": {topology.RetryByReject, func(_ context.Context, msg *message.Message) *message.Message { return msg }},
		"replaces it": {topology.RetryByReject, func(ctx context.Context, msg *message.Message) *message.Message {
			msg.SetContext(ctx)
			return msg
		}},
		"copies the message without it": {topology.RetryByReject, func(_ context.Context, msg *message.Message) *message.Message { return msg.Copy() }},
		"makes another message": {topology.RetryByCopy, func(_ context.Context, msg *message.Message) *message.Message {
			other := msg.Copy()
			other.UUID += "+"
			return other
		}},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			rig.Queue.Retry.Layout = c.layout
			r := rig.Router()
			r.Watermill().AddSubscriberDecorators(func(s message.Subscriber) (message.Subscriber, error) { return replacing{s, c.replace}, nil })
			var calls ids
			must(t, r.Handle(router.Consumer{Queue: rig.Queue}, func(msg *message.Message) error {
				_, timed := msg.Context().Deadline()
				calls.Add(fmt.Sprint(timed, msg.Context().Value(decoratorKey{})))
				return errFlaky
			}))
			rig.Run(r)
			rig.Send("order")

			equal(t, "deadline and value", calls.Wait(t, 1)[:1], "true true")
			if _, failure := rig.DeadLetter(); failure.Reason != millrace.ReasonExhausted || calls.Len() != 3 {
				t.Errorf("after %d calls: %+v", calls.Len(), failure)
			}
			rig.Finish(r)
		})
	}
}

func TestAShutdownDrainsAHandlerWhoseContextADecoratorReplaced(t *testing.T) {
	rig := testrig.New(t)
	r := rig.Router()
	subscriptionEnded := make(chan struct{})
	r.Watermill().AddSubscriberDecorators(func(s message.Subscriber) (message.Subscriber, error) {
		return replacing{s, func(ctx context.Context, msg *message.Message) *message.Message {
			context.AfterFunc(ctx, func() { close(subscriptionEnded) })
			msg.SetContext(ctx)
			return msg
		}}, nil
	})
	started, result := make(chan struct{}), make(chan error, 1)
	must(t, r.Handle(router.Consumer{Queue: rig.Queue}, func(msg *message.Message) error {
		close(started)
		<-subscriptionEnded
		result <- msg.Context().Err()
		return nil
	}))
	rig.Run(r)
	rig.Send("order")
	testrig.Await(t, "the handler", started)

	must(t, r.Close())
	must(t, testrig.Await(t, "its context's state", result))
	rig.Node.WaitDepth(t, rig.Queue.Name, 0)
}

// counting is a publisher that must not be closed.
type counting struct {
	message.Publisher
	closed *atomic.Int32
}

func (c counting) Close() error {
	c.closed.Add(1)
	return errors.New("it belongs to the application")
}

func TestPublisherDecoratorsSeeAHandlersOutputAndNoRetry(t *testing.T) {
	rig := testrig.New(t)
	target := testrig.On(t, rig.Node)
	target.Declare()
	r := rig.Router()
	var decorated, seen ids
	stamp := func(name string) message.PublisherDecorator {
		return message.MessageTransformPublisherDecorator(func(msg *message.Message) {
			decorated.Add(msg.UUID)
			msg.Metadata["stamps"] += name
		})
	}
	r.Watermill().AddPublisherDecorators(stamp("a"))
	r.Watermill().AddPlugin(func(w *message.Router) error {
		w.AddPublisherDecorators(stamp("b"))
		return nil
	})
	var closed atomic.Int32
	to := middleware.OutputConfig{Publisher: counting{r.Publisher(), &closed}, Topic: target.Queue.Name}
	must(t, r.HandleWithOutput(router.Consumer{Queue: rig.Queue}, to, func(msg *message.Message) ([]*message.Message, error) {
		if seen.Add(msg.UUID); seen.Len() == 1 {
			return nil, errFlaky
		}
		return []*message.Message{message.NewMessage("invoice", nil)}, nil
	}))
	must(t, r.Handle(router.Consumer{Queue: testrig.On(t, rig.Node).Queue}, recording(new(ids))))
	rig.Run(r)
	rig.Send("order")

	if got := rig.Node.Take(t, target.Queue.Name, 1)[0].Headers["stamps"]; got != "ab" {
		t.Errorf("the output's stamps are %v", got)
	}
	rig.Finish(r)
	equal(t, "decorated", decorated.All(), "invoice", "invoice")
	if closed.Load() > 0 {
		t.Error("the application's publisher was closed")
	}
}

func TestARateHoldsForAMessageThatADecoratorRenamed(t *testing.T) {
	rig := testrig.New(t)
	r := rig.Router()
	r.Watermill().AddSubscriberDecorators(func(s message.Subscriber) (message.Subscriber, error) {
		return replacing{s, func(_ context.Context, msg *message.Message) *message.Message {
			renamed := message.NewMessage("new-"+msg.UUID, msg.Payload)
			renamed.SetContext(msg.Context())
			return renamed
		}}, nil
	})
	var seen ids
	must(t, r.Handle(router.Consumer{Queue: rig.Queue, Rate: &router.Rate{PerSecond: 1.0 / 3600}}, recording(&seen)))
	rig.Run(r)
	rig.Send("a", "b")

	testbroker.Eventually(t, "the second to wait, or run", func() bool {
		c := r.Status().Consumers[0]
		return seen.Len() > 1 || seen.Len() == 1 && c.Busy == 0 && c.Rate.Waiting == 1
	})
	equal(t, "handled", seen.All(), "new-a")
}
