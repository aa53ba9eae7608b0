package cron

import (
	"context"
	"errors"
	"maps"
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
	digests map[string]string // of config.Schedules, by name
	send    sendFunc

	lanes   map[string]*lane
	results chan result
	senders sync.WaitGroup
}

func newLeader(config Config, m *monitor, box mailbox, send sendFunc) *leader {
	l := &leader{
		store: store{mailbox: box, emit: m.emit}, config: config, monitor: m, send: send,
		digests: map[string]string{}, lanes: map[string]*lane{}, results: make(chan result, maxSchedules),
	}
	for _, s := range config.Schedules {
		l.digests[s.Name] = s.digest()
	}
	return l
}

// run returns nil once ctx has ended and what was sent is recorded. The end of
// life cuts that short.
func (l *leader) run(ctx, life context.Context) error {
	life, cancel := context.WithCancel(life)
	defer l.senders.Wait()
	defer cancel()

	select {
	case <-ctx.Done():
		return nil
	case first, open := <-l.deliveries():
		if !open {
			return errConsumerEnded
		}
		if err := l.bounded(func() error { return l.claim(first) }); err != nil {
			return err
		}
	}
	l.emit(millrace.Event{Kind: EventElected})

	for ctx.Err() == nil {
		if err := l.bounded(l.round); err != nil {
			return err
		}
		l.dispatch(life)
		if err := l.wait(ctx); err != nil {
			return err
		}
	}
	l.finishSending(life)
	return l.bounded(l.write)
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
	l.declare(now)
	n := min(len(l.requests), maxBatch)
	batch := l.requests[:n]
	l.requests = l.requests[n:]
	answers := make([]answer, n)
	for i, d := range batch {
		answers[i] = l.serve(d, now)
	}

	if err := l.write(); err != nil {
		return err
	}
	l.show()
	for _, n := range l.state.events {
		l.monitor.notify(n)
	}
	l.state.events = nil
	for i, d := range batch {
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

// declare makes the leader's Config count. Whichever way a deploy goes, it ends
// with a leader that has the Config that was meant.
func (l *leader) declare(now time.Time) {
	maps.DeleteFunc(l.state.Entries, func(name string, e *entry) bool {
		return e.Removed != 0 && l.digests[name] == "" && now.Sub(time.Unix(e.Removed, 0)) > keepRemoved
	})
	for _, s := range l.config.Schedules {
		if err := l.state.declare(s, l.digests[s.Name], now); err != nil {
			l.notAdded(err)
		}
	}
}

func (l *leader) notAdded(err error) {
	l.monitor.report.Log().Error("millrace: a schedule in a Config is not in force", "queue", l.config.Queue, "error", err)
}

func (l *leader) serve(d amqp.Delivery, now time.Time) answer {
	var r request
	if err := decodeVersioned(d.Body, &r); err != nil {
		l.drop(d, err)
		return answer{Error: "the leader cannot read the request: " + err.Error()}
	}
	switch err := l.state.apply(r, now); {
	case err != nil:
		if r.Op == opJoin {
			l.notAdded(err)
		}
		return answer{Error: err.Error(), NotFound: errors.Is(err, ErrNotFound)}
	case r.Op == opList:
		return answer{Schedules: l.state.list()}
	}
	l.changed(r.Name)
	return answer{}
}

// show brings the replica's status up to date.
func (l *leader) show() {
	var all []millrace.ScheduleStatus
	for _, e := range l.state.present() {
		s := millrace.ScheduleStatus{Name: e.Schedule.Name, Paused: e.Paused, Last: unix(e.Last), Owed: len(e.Owed)}
		if s.Owed > 0 {
			s.OldestOwed = unix(e.Owed[0])
		}
		if ln := l.lanes[s.Name]; ln != nil && ln.failures > 0 && e.needsLane() {
			s.Trouble, s.FailingSince = ln.trouble, ln.failingSince
		}
		all = append(all, s)
	}
	l.monitor.update(func(s *millrace.SchedulerStatus) { s.Schedules = all })
}

// wait returns when there is cause for a round.
func (l *leader) wait(ctx context.Context) error {
	timer := time.NewTimer(l.idle(time.Now()))
	defer timer.Stop()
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
	}
	for range len(l.results) {
		l.settle(<-l.results)
	}
	return nil
}

// idle is how long nothing needs doing.
func (l *leader) idle(now time.Time) time.Duration {
	if len(l.requests) > 0 {
		return 0
	}
	idle := refresh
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
