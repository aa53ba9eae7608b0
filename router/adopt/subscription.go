package adopt

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ThreeDotsLabs/watermill/message"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/internal/consume"
)

// subscription is one call of Subscribe: a feed whose workers run the stack, with the relay
// to the service's handler at its end.
type subscription struct {
	subscriber *Subscriber
	ctx        context.Context // ends when it is to drain
	topic      string
	routed     bool // a Watermill router reads the messages

	// Set by open.
	queue     *queue
	temporary bool // its queue is one of many that come and go, as those for replies do
	keyed     bool // it has a router.Order
	named     bool // Configure has named the handler
	feed      consume.Feed
	server    consume.Server
	chain     message.HandlerFunc
	outlet    *chans.Outlet[*message.Message] // an attempt that has outlived its timeout may find it closed
	release   func() error                    // the publishing connection

	handler atomic.Pointer[string] // its name on the router, from the first message on
}

func (s *subscription) open() (err error) {
	ctx, cancel := context.WithTimeout(s.ctx, startTimeout)
	defer cancel()
	if s.queue, err = s.subscriber.declare(ctx, s.topic); err != nil {
		return err
	}
	s.release = func() error { return nil }
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("queue %q: %w", s.queue.name(), err), s.release())
		}
	}()
	pool, err := s.prepare()
	if err != nil {
		return err
	}
	stack, err := middleware.Stack(pool.Stack)
	if err != nil {
		return err
	}
	s.chain = relayAttempt
	for _, layer := range slices.Backward(stack) {
		s.chain = layer(s.chain)
	}
	if s.feed, err = s.subscriber.link.group.Open(ctx, pool); err == nil {
		err = s.feed.Begin(ctx)
	}
	if err != nil {
		return errors.Join(context.Cause(ctx), err)
	}
	s.server, _ = s.feed.(consume.Server) // a real broker's is one
	s.outlet = chans.NewOutlet[*message.Message]()
	s.subscriber.kit.subscriptions.add(s)
	s.subscriber.kit.examiner.add(s, pool)
	return nil
}

// prepare returns how the queue is consumed.
func (s *subscription) prepare() (consume.Config, error) {
	q, kit := s.queue, s.subscriber.kit
	pool, err := kit.poolFor(q, s.subscriber.broker.report)
	if err != nil {
		return pool, fmt.Errorf("after Configure: %w", err)
	}
	side, err := newSideQueues(pool)
	if err != nil {
		return pool, err
	}
	s.keyed = pool.Order != nil
	s.named, s.temporary = pool.Stack.Name != q.name(), !s.routed && (q.endsWithConsumer() || q.mayEnd())
	if s.temporary {
		pool.Stack.Name, pool.Stack.Telemetry.MeterProvider = "temporary", noop.NewMeterProvider()
	}
	pool.Stack.Publisher = copier{} // a stack that is InProcess sends nothing
	if !pool.Stack.InProcess {
		link, release, err := kit.senderLink(s.subscriber.broker)
		if err != nil {
			return pool, err
		}
		s.release, pool.Stack.Publisher = release, copier{link, side}
	}

	// A dead-letter queue would outlast some queues, and others rarely need one. Theirs is
	// declared with its first message.
	if side.onlyForParking() && (q.mayEnd() || !s.routed || s.rejects()) {
		side = sideQueues{}
	}
	pool.Adopted = &consume.Adopted{
		Declare: s.declarer(side), Side: side.plan, Rebind: q.rebind, QueueArguments: q.cfg.Queue.Arguments, ConsumerTimeout: q.consumerTimeout(),
		Read: s.readForKey, Handler: s.handlerName,
		Tag: q.cfg.Consume.Consumer, Exclusive: q.cfg.Consume.Exclusive, Arguments: q.cfg.Consume.Arguments,
		SingleActive: q.isSingleActive() && !q.autoDelete, KeepConsumer: q.autoDelete || q.has(argExpires) || q.hasOwnBuilder() && pool.Workers == 1,
		OwnLimit: q.has(argDeliveryLimit), Unmeasured: s.temporary,
	}
	return pool, nil
}

// declarer builds the topology for each channel. For the first, open has built the config's part.
func (s *subscription) declarer(side sideQueues) func(*link.Conn) error {
	var built atomic.Pointer[link.Conn]
	built.Store(s.queue.builtOn)
	return func(conn *link.Conn) error {
		if built.Swap(nil) != conn {
			if err := s.queue.build(conn, s.queue.logger); err != nil {
				return err
			}
		}
		return side.declareOn(conn.Channel)
	}
}

// rejects reports whether the service has dead letters of its own.
func (s *subscription) rejects() bool {
	return s.queue.cfg.Consume.NoRequeueOnNack && s.queue.has(argDeadLetterExchange)
}

// isForSibling reports whether msg was routed by the binding of another handler that consumes
// the same queue, as the topic presets have it. A failure is how it gets to that one.
func (s *subscription) isForSibling(msg *message.Message) bool {
	if s.keyed || s.queue.cfg.Consume.NoRequeueOnNack || s.queue.isSingleActive() || s.queue.routes(msg) {
		return false
	}
	return slices.ContainsFunc(s.subscriber.kit.subscriptions.all(), func(other *subscription) bool {
		return other.subscriber.broker.key.uri == s.subscriber.broker.key.uri && other.queue.name() == s.queue.name() && other.queue.routes(msg)
	})
}

func (s *subscription) handlerName() string {
	if name := s.handler.Load(); name != nil && !s.named {
		return *name
	}
	return ""
}

// serve returns when the subscription has drained.
func (s *subscription) serve() {
	kit := s.subscriber.kit
	var draining sync.WaitGroup
	draining.Go(func() { consume.DrainWhen(s.ctx, s.feed, kit.config.DrainTimeout) })
	s.server.Serve(context.WithoutCancel(s.ctx), func(msg *message.Message) bool { return newRelay(s, msg).handle() })
	draining.Wait()
	kit.subscriptions.remove(s)
	s.outlet.Close()
	_ = s.release() // every copy has had its outcome
}
