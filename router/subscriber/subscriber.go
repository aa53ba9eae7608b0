// Package subscriber is a Watermill subscriber for RabbitMQ, with a pool of
// workers. It reconnects by itself, drains when it closes, and parks a message
// that keeps killing the process.
//
// Package router is built on the same machinery. Use this one with a
// message.Router of your own, and middleware.Stack.
package subscriber

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router/internal/consume"
	"github.com/millrace-go/millrace/topology"
)

// Subscriber is a [message.Subscriber] whose topics are queue names. It must be closed.
type Subscriber struct {
	config Config
	queues map[string]topology.Queue
	group  consume.Group
	own    *publisher.Publisher // nil if the config gave one

	mu       sync.Mutex
	closing  bool
	watchers sync.WaitGroup
}

var (
	_ message.Subscriber           = (*Subscriber)(nil)
	_ message.SubscribeInitializer = (*Subscriber)(nil)
)

// New returns at once, and fails only on a wrong config.
func New(config Config) (*Subscriber, error) {
	s := &Subscriber{config: config}
	if err := s.configure(); err != nil {
		return nil, fmt.Errorf("subscriber: Config: %w", err)
	}
	if config.Publisher == nil {
		var err error
		if s.own, err = publisher.New(publisher.Config{Connection: config.Connection, Telemetry: config.Telemetry, Logger: config.Logger, OnEvent: config.OnEvent}); err != nil {
			return nil, err
		}
		s.config.Publisher = s.own
	}
	s.group = consume.NewGroup(config.Connection, report.Reporter{Logger: config.Logger, OnEvent: config.OnEvent, Telemetry: telemetry.New(config.Telemetry)})
	return s, nil
}

// Subscribe declares the queue and consumes it. It waits for a broker that is
// down, and fails at once if the broker refuses.
//
// Up to [Config.Workers] messages are unsettled at a time. When ctx ends the
// intake stops, and those have [Config.DrainTimeout] to be acked before the
// channel closes. A message's context has ctx's values, and ends only once the
// message is settled or that time is up.
func (s *Subscriber) Subscribe(ctx context.Context, queue string) (<-chan *message.Message, error) {
	c, err := s.open(ctx, queue)
	if err != nil {
		return nil, err
	}
	if err := c.Begin(ctx); err != nil {
		return nil, fmt.Errorf("subscriber: queue %q: %w", queue, err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closing {
		s.watchers.Go(func() { consume.DrainWhen(ctx, c, s.config.DrainTimeout) })
	}
	return c.Messages(), nil
}

// SubscribeInitialize declares the queue without consuming it. It waits for a
// broker that is down until the subscriber is closed.
func (s *Subscriber) SubscribeInitialize(queue string) error {
	c, err := s.open(context.Background(), queue)
	if err == nil {
		c.Stop()
	}
	return err
}

func (s *Subscriber) open(ctx context.Context, queue string) (consume.Feed, error) {
	pool, err := s.pool(queue)
	if err != nil {
		return nil, fmt.Errorf("subscriber: queue %q: %w", queue, err)
	}
	c, err := s.group.Open(ctx, pool)
	if err != nil {
		return nil, fmt.Errorf("subscriber: queue %q: %w", queue, errors.Join(context.Cause(ctx), err))
	}
	return c, nil
}

// Pause stops the intake of every subscription, and hands prefetched messages
// back. It does not wait; running handlers finish.
func (s *Subscriber) Pause() { s.group.SetPaused(true) }

// Resume undoes [Subscriber.Pause].
func (s *Subscriber) Resume() { s.group.SetPaused(false) }

// StopIntake is the first stage of a shutdown: Pause for good. Each
// subscription's channel closes once its messages are settled.
func (s *Subscriber) StopIntake() { s.group.Stop() }

// Shutdown stops the intake, waits until ctx ends for unsettled messages, and
// closes the connections. If some were left, it returns a [*millrace.DrainError].
// A ctx that has ended forces it. It may be called again, and concurrently.
func (s *Subscriber) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.closing = true
	s.mu.Unlock()
	err := s.group.Shutdown(ctx)
	s.watchers.Wait()
	if s.own != nil {
		err = errors.Join(err, s.own.Shutdown(ctx))
	}
	return err
}

// Close is [Subscriber.Shutdown] with [Config.DrainTimeout]. Watermill expects no
// error for messages that were never settled, so it logs them instead.
func (s *Subscriber) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), s.config.DrainTimeout)
	defer cancel()
	if err := s.Shutdown(ctx); err != nil {
		report.Reporter{Logger: s.config.Logger}.Log().Warn("millrace: the subscriber closed before it had drained", "error", err)
	}
	return nil
}
