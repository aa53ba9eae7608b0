package adopt

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/caller"
)

// startTimeout bounds the wait of a new subscription for a broker that has gone down.
const startTimeout = 30 * time.Second

var errSubscriberClosed = errors.New("the subscriber is closed")

// Subscriber is a [message.Subscriber] that consumes what watermill-amqp's would.
//
// Under a Watermill router a nack is a failed attempt. For a program that reads the channel
// itself it means what it did before: the message comes again, though after 100 ms.
type Subscriber struct {
	kit    *Kit
	cfg    wamqp.Config
	broker broker
	logger watermill.LoggerAdapter

	link    consumerLink
	release func() error
	used    func() // takes it off the kit's unused ones

	mu      sync.Mutex // orders a new subscription with Close
	closing context.Context
	close   context.CancelFunc
	running sync.WaitGroup
}

var (
	_ message.Subscriber           = (*Subscriber)(nil)
	_ message.SubscribeInitializer = (*Subscriber)(nil)
)

// Subscriber takes the place of amqp.NewSubscriber. Like that, it fails if it cannot connect.
func (k *Kit) Subscriber(cfg wamqp.Config, logger watermill.LoggerAdapter) (_ *Subscriber, err error) {
	defer wrap(&err, "Subscriber")
	if err := checkSubscriber(cfg); err != nil {
		return nil, err
	}
	s := &Subscriber{kit: k, cfg: awaitingAnswers(cfg), logger: logger}
	if logger == nil {
		s.logger = watermill.NopLogger{}
	}
	if s.broker, err = k.newBroker(cfg.Connection, k.reporter(logger)); err != nil {
		return nil, err
	}
	if cfg.Queue.Exclusive {
		s.broker.key.owner = s
	}
	if s.link, s.release, err = k.consumerLink(s.broker); err != nil {
		return nil, err
	}
	if err := s.link.link.Tried(); err != nil {
		return nil, errors.Join(err, s.release())
	}
	s.closing, s.close = context.WithCancel(context.Background())
	k.unused.Add(1)
	s.used = sync.OnceFunc(func() { k.unused.Add(-1) })
	return s, nil
}

// Subscribe declares what the config says, and consumes the queue. Under a router it declares
// a lasting queue's dead-letter queue too, which otherwise comes with its first message. It
// fails at once if the broker refuses, and after 30 s if that is down.
//
// When ctx ends no more messages are taken. Those that are being handled keep their contexts
// for [Config.DrainTimeout], or without a router for 1 s, and then the channel closes.
func (s *Subscriber) Subscribe(ctx context.Context, topic string) (_ <-chan *message.Message, err error) {
	defer wrap(&err, fmt.Sprintf("subscribing to %q", topic))
	life, end, err := s.begin(ctx)
	if err != nil {
		return nil, err
	}
	sub := &subscription{subscriber: s, ctx: life, topic: topic, routed: caller.Is(caller.RouterSubscribing)}
	opened := false
	defer func() { // a function of the config may panic
		if !opened {
			end()
		}
	}()
	if err := sub.open(); err != nil {
		return nil, err
	}
	opened = true
	s.used()
	go func() { // Close waits for it
		defer end()
		sub.serve()
	}()
	return sub.outlet.C(), nil
}

// SubscribeInitialize declares what the config says, and consumes nothing.
func (s *Subscriber) SubscribeInitialize(topic string) (err error) {
	defer wrap(&err, fmt.Sprintf("initializing %q", topic))
	life, end, err := s.begin(context.Background())
	if err != nil {
		return err
	}
	defer end()
	ctx, cancel := context.WithTimeout(life, startTimeout)
	defer cancel()
	_, err = s.declare(ctx, topic)
	return err
}

// begin returns a context that also ends when the subscriber or the kit is closed. Both
// wait for end.
func (s *Subscriber) begin(ctx context.Context) (_ context.Context, end func(), _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing.Err() != nil {
		return nil, nil, errSubscriberClosed
	}
	leave, err := s.kit.subscriptions.enter()
	if err != nil {
		return nil, nil, err
	}
	s.running.Add(1)
	ctx, cancel := context.WithCancel(ctx)
	withSubscriber, withKit := context.AfterFunc(s.closing, cancel), context.AfterFunc(s.kit.closing, cancel)
	return ctx, func() {
		withSubscriber()
		withKit()
		cancel()
		s.running.Done()
		leave()
	}, nil
}

// IsConnected reports whether the subscriber is open and has a connection.
func (s *Subscriber) IsConnected() bool {
	return s.closing.Err() == nil && s.link.link.Current() != nil
}

// Close ends the subscriptions as the end of their contexts would, and waits for that.
func (s *Subscriber) Close() error {
	s.mu.Lock()
	s.close()
	s.mu.Unlock()
	s.used()
	s.running.Wait()
	// Watermill expects no error for messages that were never settled.
	if err := s.release(); err != nil {
		s.broker.report.Log().Warn("millrace: the subscriber closed before it had drained", "error", err)
	}
	return nil
}

// String is watermill-amqp's name for its subscriber, which Watermill's metrics have as a label.
func (*Subscriber) String() string { return "amqp.Subscriber" }
