package machine

import (
	"errors"
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
)

// closeGrace is how long a shutdown waits for the broker, once its handlers have ended.
const closeGrace = 3 * time.Second

var errCrash = &millrace.PermanentError{
	Reason: millrace.ReasonCrash,
	Err:    errors.New("the process died twice while this message ran alone"),
}

// Machine decides for one queue: all its priority levels, on all shards. It is
// not safe for concurrent use. Each round is [Machine.At], any events, and
// [Machine.Step]; one is also due at [Machine.Alarm], and after a call of wake.
type Machine struct {
	base     base
	runner   runner
	sources  []source
	plain    []*plainSource // the same, without an Order
	ordered  *orderedSource // and with one
	limiter  *limiter       // nil without a Rate
	gatherer *gatherer      // nil without a Batching
	watchers []watcher
	progress progress
	leave    func()

	copies     int // and writes, that the driver has not reported on
	unfinished map[string]int
	closeBy    time.Time
	done       bool
}

// New returns a machine with no channel. wake may be called from any goroutine,
// and must not wait.
func New(config Config, p *Process, wake func()) *Machine {
	m := &Machine{base: base{Config: config, process: p}, unfinished: map[string]int{}, leave: p.join(wake)}
	m.runner = runner{base: &m.base, scheduler: newScheduler(config.Workers, config.Sources)}
	m.watchers = make([]watcher, len(config.Sources))
	m.base.traits = slices.Repeat([]Traits{config.traits()}, len(config.Sources))
	if config.Batch != nil {
		m.gatherer = &gatherer{base: &m.base, runner: &m.runner}
	}
	if config.Rate != nil {
		m.limiter = newLimiter(&m.runner)
	}
	if config.Order != nil {
		m.ordered = newOrderedSource(&m.runner)
		if m.sources = []source{m.ordered}; m.limiter != nil {
			m.limiter.add(ratedOrder{m.ordered})
		}
		return m
	}
	for i := range config.Sources {
		s := newPlainSource(&m.runner, i)
		if m.sources, m.plain = append(m.sources, s), append(m.plain, s); m.limiter != nil {
			s.rated = &ratedSource{plainSource: s, limiter: m.limiter}
			m.limiter.add(s.rated)
		}
	}
	return m
}

// At sets the time, which never goes back.
func (m *Machine) At(now time.Time) { m.base.now = now }

// Step returns what is to be done. The slice is valid until the next event.
func (m *Machine) Step() []Action {
	if !m.done {
		m.step()
	}
	actions := m.base.actions
	m.base.actions = actions[:0]
	for i := range actions {
		if actions[i].Kind == Copy || actions[i].Kind == Write {
			m.copies++
		}
	}
	if m.runner.intake.stopping && !m.done {
		m.endIfDrained()
	}
	return actions
}

func (m *Machine) step() {
	m.base.alarm, m.runner.stalled = time.Time{}, false
	for _, s := range m.sources {
		s.prepare()
	}
	windingDown := m.runner.intake.stopping || m.runner.intake.paused || m.ordered != nil && m.ordered.handover.begun
	if m.limiter != nil {
		m.limiter.prepare(windingDown)
	}
	m.dispatch()
	if m.gatherer != nil {
		m.gatherer.step(windingDown, m.limiter != nil && m.limiter.holdsUp())
	}
	for _, s := range m.sources {
		s.conclude()
	}
	if m.limiter != nil {
		m.limiter.conclude()
	}
	m.progress.note(m.base.now, m.hasWork(), m.waitsForTracing() || m.waitsAsConfigured())
}

func (m *Machine) dispatch() {
	for scheduler := &m.runner.scheduler; ; {
		for i, s := range m.sources {
			scheduler.want(i, s.wantsWorker())
		}
		next, ok := scheduler.next()
		if !ok {
			return
		}
		m.sources[next].serve()
	}
}

func (m *Machine) endIfDrained() {
	if len(m.runner.running) > 0 || m.copies > 0 {
		m.closeBy = time.Time{}
		return
	}
	if m.closeBy.IsZero() {
		m.closeBy = m.base.after(closeGrace)
	}
	for _, s := range m.sources {
		if !s.ended() && !m.base.reached(m.closeBy) {
			return
		}
	}
	for _, s := range m.sources {
		s.shut()
	}
	m.done, m.base.alarm = true, time.Time{}
	m.leave()
}

// Alarm is when the next step is due if nothing happens, or zero.
func (m *Machine) Alarm() time.Time { return m.base.alarm }

// Done reports whether a machine that was stopped has ended. The driver closes
// the channels that are left.
func (m *Machine) Done() bool { return m.done }

// Unfinished counts, by queue, the messages that a shutdown cut short.
func (m *Machine) Unfinished() map[string]int { return m.unfinished }

// Begin starts the intake.
func (m *Machine) Begin() {
	m.runner.intake.begun = true
	for _, s := range m.sources {
		s.begin()
	}
}

// Pause stops or restarts the intake.
func (m *Machine) Pause(paused bool) { m.runner.intake.paused = paused }

// Suspend stops the intake for d, and then takes one message at a time until Restore.
func (m *Machine) Suspend(d time.Duration) { m.runner.intake.suspendedUntil = m.base.after(d) }

// Restore undoes Suspend.
func (m *Machine) Restore() { m.runner.intake.suspendedUntil = time.Time{} }

// Stop ends the intake for good. The machine is done once its runs have finished.
func (m *Machine) Stop() { m.runner.intake.stopping = true }

// Interrupt is Stop that waits for no run. Later reports of those runs are ignored.
func (m *Machine) Interrupt() {
	for m.Stop(); len(m.runner.running) > 0; {
		m.Finished(m.runner.running[0], Interrupted)
	}
}

// Opened reports a source's new work channel, on a broker that does or does not
// carry a rejection's count into the next queue. It returns nil if that is of no use.
func (m *Machine) Opened(source int, carriesCount bool) *Channel {
	if m.runner.intake.stopping {
		return nil
	}
	m.watchers[source].opened()
	return m.sources[source].opened(carriesCount)
}

// Closed reports the end of a channel. If the broker's consumer timeout ended it,
// timeout is that limit, and otherwise 0.
func (m *Machine) Closed(c *Channel, timeout time.Duration) {
	if c.closed {
		return
	}
	if timeout > 0 {
		m.base.ConsumerTimeout = timeout
	}
	if m.runner.loseAll(c, timeout); m.gatherer != nil {
		m.gatherer.closed(c)
	}
	m.sources[c.Source].closed(c)
}

// Cancelled is Closed for a channel whose consumer the broker has cancelled. From
// RabbitMQ 4.3 that is how a consumer timeout shows, with no word of the limit.
func (m *Machine) Cancelled(c *Channel) {
	var oldest time.Duration
	for _, d := range m.runner.running {
		if d.Channel == c && d.tag != 0 {
			oldest = max(oldest, m.base.now.Sub(d.arrived))
		}
	}
	if oldest < min(m.base.ConsumerTimeout, time.Minute) {
		oldest = 0
	}
	m.Closed(c, min(oldest, m.base.ConsumerTimeout))
}

// Replied reports that a [Consume] or [Sync] has been carried out. A replaced
// consumer's last deliveries are reported before it.
func (m *Machine) Replied(c *Channel) {
	if !c.closed {
		c.replied(true)
	}
}

// Delivered reports a message from a work channel's consumer.
func (m *Machine) Delivered(c *Channel, raw *amqp.Delivery, key Key) {
	if !c.closed && !c.closing {
		m.sources[c.Source].receive(raw, key)
	}
}

// Fetched reports the result of a [Fetch]: a message, or nil.
func (m *Machine) Fetched(c *Channel, raw *amqp.Delivery, key Key) {
	if !c.closed {
		m.plain[c.Source].tracer.fetched(raw, key)
	}
}

// Copied reports whether the broker confirmed a [Copy].
func (m *Machine) Copied(d *Delivery, ok bool) {
	then := d.copied
	d.copied = nil
	m.copies--
	then(ok)
}

// Released reports that a run needs its worker no longer.
func (m *Machine) Released(d *Delivery) { m.runner.release(d) }

// Held reports that a run's handler has returned, and that it will be long until it is settled.
func (m *Machine) Held(d *Delivery) {
	if m.runner.hold(d); d.run.stage == held {
		m.sources[d.Channel.Source].held(d)
	}
}

// Finished reports the end of a [Run] or [Park].
func (m *Machine) Finished(d *Delivery, outcome Outcome) {
	if d.run.stage == idle {
		return
	}
	if outcome.settles() || outcome == Postponed {
		m.progress.made()
	} else if outcome == Interrupted || d.AckedAhead && m.runner.intake.stopping {
		m.unfinished[m.base.Sources[d.Channel.Source].Queue]++
	}
	if m.limiter != nil {
		m.limiter.finished(d)
	}
	if m.gatherer != nil {
		m.gatherer.remove(d)
	}
	m.sources[d.Channel.Source].finished(d, outcome)
}
