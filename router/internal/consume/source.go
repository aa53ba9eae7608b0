package consume

import (
	"context"
	"strings"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/topology"
)

const firstRetry, lastRetry = 100 * time.Millisecond, time.Second

// source keeps a channel open to one queue on one shard.
type source struct {
	*queue
	index     int
	stepper   *stepper
	startup   *startup
	link      *link.Link
	watcher   watcher
	binder    binder
	exclusive exclusiveQueue
	stopgap   stopgap
	notebook  notebook
	joined    chan struct{} // has the watcher look at once

	work     atomic.Pointer[channel] // nil while there is none; set under the stepper's lock
	facts    atomic.Pointer[facts]   // nil before the first channel
	suspects *channel                // the last that was opened; under that lock
	trouble  atomic.Pointer[error]   // nil while it works
	waiting  atomic.Bool             // for another's exclusive consumer to end, which is no trouble
	checking atomic.Bool             // the start-up waits for checkChannels
	lostAt   time.Time               // run's; zero unless it is recovering
}

// run ends with stopping, or with a refusal during the start-up.
func (s *source) run(stopping context.Context) {
	defer s.stopgap.end(s.queue)
	for failures := 0; ; failures++ {
		conn, err := s.link.Conn(stopping)
		if err != nil {
			// A shard that refuses the login late leaves the others to carry on.
			if stopping.Err() == nil && !s.startup.fail(s.report.Shard, err) {
				s.interrupted(err)
			}
			return
		}
		c, err := s.open(conn)
		if c != nil {
			opened := time.Now()
			if s.attend(stopping, c); s.ready() {
				s.working()
			}
			err = c.serve()
			if s.work.Store(nil); time.Since(opened) > lastRetry {
				failures = -1
			}
		}
		switch s.waiting.Store(s.config.inExclusiveUse(err)); {
		case s.waiting.Load():
			s.working()
			if !backoff.Sleep(stopping, lastRetry) {
				return
			}
			continue
		case stopping.Err() != nil, isRefusal(err) && s.startup.fail(s.report.Shard, err):
			return
		case err == nil: // it has handed over to the next single active consumer
			continue
		}
		if s.interrupted(err); failures >= 0 {
			backoff.Sleep(stopping, backoff.Jitter(backoff.Exponential(failures+1, firstRetry, lastRetry)))
		}
	}
}

// attend has c call back.
func (s *source) attend(stopping context.Context, c *channel) {
	c.heard = s.binder.heard
	c.consumed = func() {
		s.stopgap.end(s.queue)
		s.working()
	}
	c.closing = func() {
		if s.facts.Load().KeepConsumer && stopping.Err() == nil {
			s.stopgap.start(c)
		}
	}
}

// prepare declares the queue, finds out what it is like, and returns its name on the broker.
func (s *source) prepare(conn *link.Conn) (name string, _ error) {
	name, declare := s.name, s.declarer(conn)
	if s.config.Exclusive {
		declare = func(layout topology.Queue) (err error) {
			name, err = s.exclusive.declare(conn, layout)
			return err
		}
	}
	var found facts
	err := s.binder.declare(conn, declare)
	if err == nil {
		found, err = s.inspect(conn)
	}
	if hazards := s.hazardsOf(conn.Config.Vhost, found, err); err == nil || len(hazards) > 0 {
		s.setHazards("type", hazards...)
	}
	if err == nil {
		s.facts.Store(&found)
		s.stepper.read(func(m *machine.Machine) { m.Learn(s.index, found.Traits) })
	}
	return name, err
}

// open returns no channel and no error if the feed is stopping.
func (s *source) open(conn *link.Conn) (*channel, error) {
	name, err := s.prepare(conn)
	if err != nil {
		return nil, err
	}
	if s.config.hasSideQueues() {
		_, _ = s.watcher.look(conn, name) // it looks again soon
	}
	c := newChannel(s.queue, s.stepper)
	c.counted, c.rejectParks = s.facts.Load().Counted, s.facts.Load().rejectParks
	if err := c.open(conn, name); err != nil {
		return nil, err
	}
	// From RabbitMQ 4.0 a rejected message takes its delivery count along.
	carriesCount := !strings.HasPrefix(wire.Text(conn.Properties["version"]), "3.")
	s.stepper.tell(func(m *machine.Machine) {
		if c.id = m.Opened(s.index, carriesCount); c.id != nil {
			s.work.Store(c)
		}
	})
	if c.id == nil {
		_ = c.amqp.Close() // it has nothing to return
		return nil, nil
	}
	return c, nil
}

func (s *source) ready() (ready bool) {
	s.stepper.read(func(m *machine.Machine) { ready = m.Ready(s.index) })
	return ready
}

// interrupted reports each new cause.
func (s *source) interrupted(err error) {
	if s.lostAt.IsZero() {
		s.lostAt = time.Now()
	}
	if last := s.trouble.Swap(&err); last == nil || (*last).Error() != err.Error() {
		s.emit(millrace.Event{Kind: millrace.EventInterrupted, Err: err})
		if limit := consumerTimeoutIn(err); limit > 0 && limit < s.config.consumerTimeout() {
			warnOfRateWaits(s, limit)
		}
	}
}

// working is for when the source has a channel, and the consumer that it should.
func (s *source) working() {
	s.trouble.Store(nil)
	s.startup.signal()
	if s.config.Order != nil && s.config.shared() { // a rolling deploy may be over before the next look
		select {
		case s.joined <- struct{}{}:
		default:
		}
	}
	if lostAt := s.lostAt; !lostAt.IsZero() {
		s.lostAt = time.Time{}
		s.emit(millrace.Event{Kind: millrace.EventRecovered, Duration: time.Since(lostAt)})
	}
}

// watch ends with stopping.
func (s *source) watch(stopping context.Context) {
	leftovers := s.config.Order != nil || !s.config.hasSuspects()
	for {
		select {
		case <-stopping.Done():
			return
		case <-time.After(machine.LookEvery):
		case <-s.joined:
		}
		c := s.work.Load()
		if c != nil {
			s.binder.restore(c)
			s.watcher.check(c)
			leftovers = leftovers && s.config.hasSideQueues() && returnSuspects(stopping, s.queue, c.conn)
		}
	}
}

// openSuspects needs the stepper's lock. It returns the work of the channel's goroutine.
func (s *source) openSuspects(id *machine.Channel) func() {
	c := newChannel(s.queue, s.stepper)
	c.id, s.suspects = id, c
	// It is as the layout says, unless that was taken on trust.
	c.counted, c.rejectParks = true, s.facts.Load().rejectParks || s.layout.Declare != topology.VerifyOnly && s.layout.Retry.Layout != topology.RetryByReject
	return func() {
		if err := c.open(s.link.Current(), s.layout.SuspectsQueue()); err != nil {
			c.report(err)
			return
		}
		_ = c.serve() // the watcher reports a queue that is missing
	}
}

// channel needs the stepper's lock.
func (s *source) channel(id *machine.Channel) *channel {
	if id.Suspects {
		return s.suspects
	}
	return s.work.Load()
}
