package cron

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
)

// refresh is the longest between writes. It keeps the held state far younger
// than the broker's consumer timeout, and notices a clock that was set.
const refresh = 15 * time.Second

// leader is one replica's turn on one channel. The goroutine in run owns it:
//
//	standing by -> claiming the state -> round, wait, round, ...
//
// A round writes which ticks are owed, and only then sends them; a later round
// writes that they were sent. So a crash repeats ticks and loses none, and a
// leader that was deposed unawares starts nothing, since it cannot write.
type leader struct {
	store
	config  Config
	monitor *monitor
	send    sendFunc

	self       announcement
	roster     *roster
	reconciler reconciler
	probe      probe
	stepDown   bool

	lanes   map[string]*lane
	results chan result
	senders sync.WaitGroup
}

func newLeader(config Config, m *monitor, box mailbox, send sendFunc) *leader {
	self := newAnnouncement(config)
	roster := newRoster(self)
	l := &leader{
		store: store{mailbox: box, emit: m.emit, hear: roster.hear}, config: config, monitor: m, send: send,
		self: self, roster: roster, lanes: map[string]*lane{}, results: make(chan result, maxSchedules),
	}
	l.probe.after = min(config.Grace, cmp.Or(config.RetireAfter, config.Grace))
	l.reconciler = reconciler{
		roster: roster, absences: absences{reportAfter: l.probe.after},
		settled: l.settled, notAdded: l.notAdded, refused: map[string]bool{}, checked: map[string]string{},
	}
	return l
}

// run returns nil once ctx has ended and what was sent is recorded. The end of
// life cuts that short.
func (l *leader) run(ctx, life context.Context) error {
	life, cancel := context.WithCancel(life)
	defer l.senders.Wait()
	defer cancel()

	if err := l.standBy(ctx); err != nil || !l.claimed {
		return err
	}
	l.roster.expect(l.history())
	l.emit(millrace.Event{Kind: EventElected})

	for ctx.Err() == nil {
		if err := l.bounded(l.round); err != nil {
			return err
		}
		if l.stepDown {
			l.finishSending(life)
			return cmp.Or(l.bounded(l.write), errSteppedDown)
		}
		l.dispatch(life)
		if err := l.wait(ctx); err != nil {
			return err
		}
	}
	l.finishSending(life)
	return l.bounded(l.write)
}

// standBy announces this replica until it leads and has the state, or ctx ends.
func (l *leader) standBy(ctx context.Context) error {
	ticker := time.NewTicker(l.self.Interval)
	defer ticker.Stop()
	for n := 0; ; n++ {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			if err := l.bounded(func() error { return l.post(l.self.nth(n)) }); err != nil {
				return err
			}
		case first, open := <-l.deliveries():
			if !open {
				return errConsumerEnded
			}
			return l.bounded(func() error { return l.claim(first) })
		}
	}
}

func (l *leader) bounded(step func() error) error {
	release := bound(l.abort)
	err := step()
	if !release() {
		return errors.Join(errors.New("the broker did not answer in time"), err)
	}
	return err
}

// round brings the state up to date, stores it and answers requests.
func (l *leader) round() error {
	now := time.Now()
	l.state.collect(now, l.config.Grace)
	l.reconcile(now)
	n := min(len(l.requests), maxBatch)
	batch := l.requests[:n]
	l.requests = l.requests[n:]
	answers := make([]answer, n)
	for i, p := range batch {
		answers[i] = l.serve(p, now)
	}
	if l.state.endSilence(l.self.ID) || n > 0 {
		l.reconcile(now)
	}
	l.stepDown = len(l.requests) == 0 && l.probe.due(l.state, l.roster, now)

	if err := l.write(); err != nil {
		return err
	}
	l.show()
	for _, n := range l.state.events {
		l.monitor.notify(n)
	}
	l.state.events = nil
	for i, p := range batch {
		d := p.delivery
		if d.ReplyTo != "" {
			if err := l.reply(d.ReplyTo, amqp.Publishing{Body: encode(answers[i])}); err != nil {
				return err
			}
		}
		if err := d.Ack(false); err != nil {
			return err
		}
	}
	return nil
}

// reconcile brings the roster up to date, and then the state.
func (l *leader) reconcile(now time.Time) {
	silentJoin := slices.ContainsFunc(l.requests, func(p pending) bool { return p.request.Op == opJoin && p.request.Replica == nil })
	l.roster.advance(now, l.state.Silence != nil || silentJoin)
	l.reconciler.run(l.state, now)
}

func (l *leader) notAdded(err error) {
	l.monitor.report.Log().Error("millrace: a schedule in a Config is not in force", "queue", l.config.Queue, "error", err)
}

func (l *leader) serve(p pending, now time.Time) answer {
	r := p.request
	if p.unreadable != nil {
		l.drop(p.delivery, p.unreadable)
		return answer{Error: "the leader cannot read the request: " + p.unreadable.Error()}
	}
	name, err := l.state.apply(r, l.roster, now)
	switch {
	case err != nil:
		return answer{Error: err.Error(), NotFound: errors.Is(err, ErrNotFound)}
	case r.Op == opList:
		return answer{Name: name, Schedules: l.state.list()}
	}
	l.changed(name)
	return answer{}
}

// show brings the replica's status up to date.
func (l *leader) show() {
	var all []millrace.ScheduleStatus
	for _, e := range l.state.present() {
		s := millrace.ScheduleStatus{Name: e.Schedule.Name, Paused: e.Paused, Last: unix(e.Last), Owed: len(e.Owed)}
		if s.UndeclaredSince = unix(e.Undeclared); s.Owed > 0 {
			s.OldestOwed = unix(e.Owed[0])
		}
		if ln := l.lanes[s.Name]; ln != nil && ln.failures > 0 && e.needsLane() {
			s.Trouble, s.FailingSince = ln.trouble, ln.failingSince
		}
		all = append(all, s)
	}
	unknown := l.roster.unknown()
	if l.state.Silence != nil {
		unknown++
	}
	l.monitor.update(func(s *millrace.SchedulerStatus) {
		s.Schedules, s.Removed, s.UnknownReplicas = all, l.reconciler.removals.held, unknown
	})
}

// wait returns when there is cause for a round.
func (l *leader) wait(ctx context.Context) error {
	timer := time.NewTimer(l.idle(time.Now()))
	defer timer.Stop()
	for announced := true; announced; {
		announced = false
		select {
		case <-ctx.Done():
		case <-timer.C:
		case r := <-l.results:
			l.settle(r)
		case d, open := <-l.deliveries():
			if !open {
				return errConsumerEnded
			}
			if err := l.take(d); err != nil {
				return err
			}
			announced = d.Type == typeRequest && len(l.requests) == 0 && !l.roster.changed
		}
	}
	for range len(l.results) {
		l.settle(<-l.results)
	}
	return nil
}

// idle is how long nothing needs doing.
func (l *leader) idle(now time.Time) time.Duration {
	if len(l.requests) > 0 || l.roster.changed {
		return 0
	}
	idle := refresh
	if !l.roster.alone() || len(l.reconciler.absences.missing) > 0 {
		idle = l.self.Interval
	}
	for name, e := range l.state.Entries {
		switch lane := l.lanes[name]; {
		case !e.active() || lane != nil && lane.sending:
		case lane != nil:
			idle = min(idle, lane.retryAt.Sub(now))
		default:
			idle = min(idle, e.next().Sub(now))
		}
	}
	return idle
}
