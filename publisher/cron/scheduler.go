package cron

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
)

const (
	// stopTimeout is how long a leader has to hand over in good order.
	stopTimeout = 2 * time.Second

	// steady is how long a turn must last for its end to be a new failure, rather
	// than one more of a series.
	steady       = time.Second
	maxJoinDelay = 5 * time.Second
)

// Scheduler is one replica. It is safe for concurrent use, and holds nothing
// that needs closing.
type Scheduler struct {
	config  Config
	monitor *monitor
	running atomic.Bool
}

// New checks the config. It does not connect.
func New(config Config) (*Scheduler, error) {
	config = config.withDefaults()
	if err := config.validate(); err != nil {
		return nil, err
	}
	return &Scheduler{config: config, monitor: newMonitor(config)}, nil
}

// Run publishes ticks while this replica leads, and stands by while another
// does. When ctx ends it hands over and returns nil, within about 2 s even if
// the broker is gone.
//
// It rides out every outage, and fails only at the start: if the broker refuses
// the login ([millrace.ErrAccessRefused]) or the declaration of [Config.Queue].
func (s *Scheduler) Run(ctx context.Context) (err error) {
	if !s.running.CompareAndSwap(false, true) {
		return errors.New("cron: this Scheduler is already running")
	}
	defer s.running.Store(false)
	s.monitor.enter(millrace.SchedulerJoining, nil)
	defer func() { s.monitor.enter(millrace.SchedulerStopped, err) }()
	defer s.monitor.telemetry.Watch(s.Status)()

	life, end := outlive(ctx, stopTimeout)
	defer end()
	c := s.config
	pub, err := s.newPublisher()
	if err != nil {
		return err
	}
	defer func() { _ = pub.Shutdown(life) }() // a tick that is left is still owed
	r := replica{config: c, monitor: s.monitor, link: link.Open(c.Connection, "cron", s.monitor.forLink()), send: pub.PublishTo}
	defer r.link.Close()
	return r.run(ctx, life)
}

// Status says how this replica is doing, for a health check. It asks the broker
// nothing, and may be called at any time, also from [Config.OnEvent].
func (s *Scheduler) Status() millrace.SchedulerStatus { return s.monitor.snapshot() }

// outlive returns a context that ends d after ctx does.
func outlive(ctx context.Context, d time.Duration) (_ context.Context, end func()) {
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	done := make(chan struct{})
	go func() {
		defer close(done)
		select {
		case <-ctx.Done():
			backoff.Sleep(life, d)
			cancel()
		case <-life.Done():
		}
	}()
	return life, func() { cancel(); <-done }
}

// replica is what lasts from one turn to the next.
type replica struct {
	config  Config
	monitor *monitor
	link    *link.Link
	send    sendFunc

	joined     bool
	remembered []byte // the state of the last turn, until it has been offered to the queue
}

func (r *replica) run(ctx, life context.Context) error {
	for failures := 0; ; {
		conn, err := r.link.Writable(ctx)
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return fmt.Errorf("cron: %w", err)
		}
		// After the last turn this stays in place, to bound the goodbye too.
		release := context.AfterFunc(life, conn.Abort)
		began := time.Now()
		err = r.turn(ctx, life, conn)
		if ctx.Err() != nil {
			return nil
		}
		release()
		if errors.Is(err, errSteppedDown) {
			r.monitor.emit(millrace.Event{Kind: EventSteppedDown, Err: err})
			continue
		}
		if !r.joined && isRefusal(err) {
			return fmt.Errorf("cron: queue %q: %w", r.config.Queue, err)
		}
		r.monitor.emit(millrace.Event{Kind: millrace.EventInterrupted, Err: err})

		if time.Since(began) > steady {
			failures = 0
		}
		// A former leader returns first: if the queue was deleted, it has the state.
		if failures++; failures > 1 || r.remembered == nil {
			backoff.Sleep(ctx, backoff.Exponential(failures, backoff.Pause, maxJoinDelay))
		}
	}
}

// turn stands for the lead on one channel, and leads if it comes to that.
func (r *replica) turn(ctx, life context.Context, conn *link.Conn) error {
	release := bound(conn.Abort)
	defer release()
	c, err := openChannel(conn, r.config.Queue)
	if err != nil {
		return err
	}
	defer c.close()
	l := newLeader(r.config, r.monitor, c, r.send)
	if err := c.stand(l.self.arrival().message()); err != nil {
		return err
	}
	if r.monitor.snapshot().Trouble != "" {
		l.roster.notBefore = time.Now().Add(r.config.Grace) // the fault may have hit others too
	}
	if err := c.post(l.self.join(r.remembered).message()); err != nil {
		return err
	}
	release()
	r.joined = true
	r.monitor.emit(millrace.Event{Kind: EventJoined})

	began := time.Now()
	err = l.run(ctx, life)
	// A turn that ends at once may have offered the state to a queue that was being deleted.
	if l.stored != nil || time.Since(began) > steady {
		r.remembered = l.stored
	}
	return err
}

// isRefusal reports whether trying again would get the same answer.
func isRefusal(err error) bool {
	e, ok := errtype.As[*amqp.Error](err)
	return link.IsLimit(err) || ok && (e.Code == amqp.AccessRefused || e.Code == amqp.PreconditionFailed || e.Code == amqp.ResourceLocked)
}
