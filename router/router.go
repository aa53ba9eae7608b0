package router

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router/internal/consume"
)

// Router runs handlers on queues. It runs once, and if it is never run it must
// be closed.
type Router struct {
	config    Config
	watermill *message.Router
	bridge    bridge
	publisher *publisher.Publisher
	group     consume.Group
	observers report.Observers
	examiner  examiner

	running chan struct{}

	closing, forced    context.Context // end as a shutdown begins, and as it stops waiting
	close, force       context.CancelFunc
	closed             chan struct{}
	startErr, closeErr error // readable once closed is

	mu            sync.Mutex
	started       bool // by Run, or by a shutdown without one; then handlers is fixed
	handlers      []*handler
	intakeStopped bool
}

// New returns at once, and fails only on a wrong config.
func New(config Config) (*Router, error) {
	var err error
	if config.DrainTimeout, err = consume.CheckDrain(config.DrainTimeout); err != nil {
		return nil, fmt.Errorf("router: Config: %w", err)
	}
	r := &Router{running: make(chan struct{}), closed: make(chan struct{})}
	if r.observers.Logger = config.Logger; config.OnEvent != nil {
		r.OnEvent(config.OnEvent)
	}
	config.OnEvent = r.observers.Notify
	reporter := report.Reporter{Logger: config.Logger, OnEvent: config.OnEvent, Telemetry: telemetry.New(config.Telemetry)}
	r.config, r.group = config, consume.NewGroup(config.Connection, reporter)
	if r.watermill, err = message.NewRouter(message.RouterConfig{CloseTimeout: config.DrainTimeout + time.Second}, reporter.Watermill()); err != nil {
		return nil, fmt.Errorf("router: %w", err)
	}
	if err := r.examiner.configure(config, reporter); err != nil {
		return nil, err
	}
	r.bridge.attach(r.watermill, reporter)
	r.publisher, err = publisher.New(publisher.Config{
		Connection: config.Connection, Exchange: config.Exchange, Buffer: config.Buffer, Ladder: config.Ladder, Compression: config.Compression,
		Telemetry: config.Telemetry, Logger: config.Logger, OnEvent: config.OnEvent,
	})
	if err != nil {
		return nil, fmt.Errorf("router: %w", err)
	}
	r.closing, r.close = context.WithCancel(context.Background())
	r.forced, r.force = context.WithCancel(context.Background())
	return r, nil
}

// Watermill returns the router underneath, for middlewares, plugins and
// decorators; add them before Run. A middleware added there runs inside the
// stack, next to the handler, so its errors and panics are retried and parked.
// Run and close this Router, not that one.
//
// A handler that is added there has no stack, and only waits after each failure. For
// those that cqrs adds, use package router/adopt.
func (r *Router) Watermill() *message.Router { return r.watermill }

// Publisher returns the router's own publisher, which stays open until the
// handlers have finished. The router closes it.
func (r *Router) Publisher() *publisher.Publisher { return r.publisher }

// Running is closed once every queue is being consumed. It stays open if Run
// fails first; [Router.Ready] covers both.
func (r *Router) Running() <-chan struct{} { return r.running }

// Ready waits until every queue is being consumed, or says why that will not
// happen. Run must be called too, in another goroutine.
func (r *Router) Ready(ctx context.Context) error {
	select {
	case <-r.running:
		return nil
	case <-r.closed:
		return cmp.Or(r.startErr, errors.New("router: closed"))
	case <-ctx.Done():
		return fmt.Errorf("router: waiting to consume: %w", context.Cause(ctx))
	}
}

// Pause stops the intake of every queue, and hands prefetched messages back. It
// does not wait; running handlers finish.
func (r *Router) Pause() { r.group.SetPaused(true) }

// Resume undoes [Router.Pause].
func (r *Router) Resume() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.group.SetPaused(r.intakeStopped)
}

// StopIntake is the first stage of a shutdown: Pause for good. The publisher
// stays open, and Run returns only with the rest of the shutdown.
func (r *Router) StopIntake() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.intakeStopped = true
	r.group.SetPaused(true)
}
