package router_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// passing is a middleware that passes on what change returns.
func passing(change func(*message.Message) *message.Message) message.HandlerMiddleware {
	return func(next message.HandlerFunc) message.HandlerFunc {
		return func(msg *message.Message) ([]*message.Message, error) { return next(change(msg)) }
	}
}

func TestBatchesWorkWithWatermillsMiddlewares(t *testing.T) {
	t.Parallel()
	for name, m := range map[string]message.HandlerMiddleware{
		"Recoverer":  wmiddleware.Recoverer,
		"InstantAck": wmiddleware.InstantAck,
		"Timeout":    wmiddleware.Timeout(time.Millisecond),
		"Retry":      wmiddleware.Retry{MaxRetries: 1, InitialInterval: time.Millisecond}.Middleware,
		"one that makes every error permanent": func(next message.HandlerFunc) message.HandlerFunc {
			return func(msg *message.Message) ([]*message.Message, error) {
				out, err := next(msg)
				return out, millrace.Permanent(err)
			}
		},
		"one that replaces the context": passing(func(msg *message.Message) *message.Message {
			msg.SetContext(context.Background())
			return msg
		}),
		"one that makes another message": passing(func(msg *message.Message) *message.Message {
			other := message.NewMessage(msg.UUID+"+", msg.Payload)
			other.SetContext(msg.Context())
			return other
		}),
	} {
		t.Run(name, func(t *testing.T) {
			b := newBatchRig(t)
			b.backlog("a", "bad1", "bad2", "b")
			b.start(router.Consumer{}, router.Batch{Size: 4, Wait: 50 * time.Millisecond}, func(ctx context.Context, msgs []*message.Message) error {
				for _, msg := range msgs {
					msg.UUID = string(msg.Payload)
				}
				return b.storeOr(failingWith(errFlaky))(ctx, msgs)
			}, m)
			for id, failure := range b.finish([]string{"a", "b"}, "bad1", "bad2") {
				if failure.Attempts > 3 {
					t.Errorf("%s had %d attempts", id, failure.Attempts)
				}
			}
		})
	}
}

func swallowing(next message.HandlerFunc) message.HandlerFunc {
	return func(msg *message.Message) ([]*message.Message, error) {
		_, _ = next(msg)
		return nil, nil
	}
}

func TestAMiddlewareThatIgnoresErrorsAcksNoNeighbour(t *testing.T) {
	r, kit := onKit()
	defer kit.Close()
	b := &batchRig{}
	r.Watermill().AddMiddleware(swallowing)
	must(t, r.HandleBatch(router.Consumer{Queue: topology.Queue{Name: "rows"}}, router.Batch{Size: 3}, b.storeOr(failingWith(errFlaky))))
	must(t, kit.Start(r))
	must(t, kit.Deliver("rows", messagesNamed("a", "b", "bad")...))
	must(t, kit.Advance(time.Hour))
	equal(t, "stored", b.stored.All(), "a", "b")
	if dead := kit.DeadLetters("rows"); len(dead) > 0 {
		t.Errorf("its own error was not ignored: %v", dead)
	}
}

func TestAMiddlewareThatIgnoresErrorsAcksNothingThatAShutdownGivesBack(t *testing.T) {
	b := newBatchRig(t)
	b.Queue.Retry.Attempts = 1
	b.backlog("a", "bad")
	b.start(router.Consumer{}, router.Batch{Wait: longWait}, b.storeOr(failingWith(errFlaky)), swallowing)
	b.joined.Wait(t, 2)
	must(t, b.rt.Close())
	testbroker.Within(t, briefly, "both to be back", func() bool { return b.Node.Depth(t, b.Queue.Name) == 2 })
}

func TestAMiddlewareMayPassOnSeveralPartsOfAMessageAtOnce(t *testing.T) {
	b := newBatchRig(t)
	b.backlog("a")
	b.start(router.Consumer{}, router.Batch{Wait: shortWait}, b.store, func(next message.HandlerFunc) message.HandlerFunc {
		return func(msg *message.Message) ([]*message.Message, error) {
			errs := make(chan error)
			for _, id := range []string{"a1", "a2"} {
				go func() {
					_, err := next(testrig.MessageWith(msg.Context(), id))
					errs <- err
				}()
			}
			return nil, errors.Join(<-errs, <-errs)
		}
	})
	b.finish([]string{"a1", "a2"})
}

func TestBatchesWorkWithSubscriberDecorators(t *testing.T) {
	t.Parallel()
	for name, decorate := range map[string]func(*message.Message){
		"keeps the context": func(msg *message.Message) { msg.SetContext(context.WithValue(msg.Context(), decoratorKey{}, true)) },
		"replaces it": func(msg *message.Message) {
			msg.SetContext(context.WithValue(context.Background(), decoratorKey{}, true))
		},
	} {
		t.Run(name, func(t *testing.T) {
			b, good := newBatchRig(t), testrig.Numbers("m", 7)
			b.Queue.Retry.Attempts = 1
			b.backlog(among(good, "bad")...)
			b.rt = b.Router()
			b.rt.Watermill().AddSubscriberDecorators(message.MessageTransformSubscriberDecorator(decorate))
			b.start(router.Consumer{}, router.Batch{Size: 8, Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
				if msgs[0].Context().Value(decoratorKey{}) == nil {
					t.Error("the decorator's value is lost")
				}
				return b.storeOr(failingWith(errFlaky))(ctx, msgs)
			})
			b.finish(good, "bad")
		})
	}
}

func TestAMessageThatADecoratorHasCutOffFromItsDeliveryIsKept(t *testing.T) {
	b := newBatchRig(t)
	b.Queue.Retry.Attempts = 1
	b.backlog("a")
	b.rt = b.Router()
	b.rt.Watermill().AddSubscriberDecorators(func(s message.Subscriber) (message.Subscriber, error) {
		return replacing{s, func(_ context.Context, msg *message.Message) *message.Message {
			other := msg.Copy()
			other.UUID += "+"
			return other
		}}, nil
	})
	b.start(router.Consumer{}, router.Batch{Wait: shortWait}, b.store)
	mentions(t, b.Events.Wait(t, millrace.EventRetried, 2)[0].Err, "decorator", "msg.Context()")
	b.Events.WantNone(t, millrace.EventParked)
}
