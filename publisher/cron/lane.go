package cron

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/wire"
)

// maxRetryDelay is the longest that a refused tick waits for its next attempt.
const maxRetryDelay = 30 * time.Second

// lane is a schedule that is sending, or waiting to try again. Each sends from a
// goroutine of its own, so a slow destination holds up no other.
type lane struct {
	sending  bool
	stop     atomic.Bool // asks the sender to start no further tick
	failures int
	retryAt  time.Time

	trouble      string // the last of the failures
	failingSince time.Time
}

// result is how far a sender got.
type result struct {
	name string
	sent []int64
	id   string // of the tick that failed
	err  error
}

// dispatch starts sending the owed ticks. It follows a write, and leaves every
// active schedule that owes ticks or is broken with a lane.
func (l *leader) dispatch(ctx context.Context) {
	now := time.Now()
	for name, waiting := range l.lanes {
		if e := l.state.Entries[name]; !waiting.sending && (e == nil || !e.needsLane()) {
			delete(l.lanes, name)
		}
	}
	for name, e := range l.state.Entries {
		if !e.needsLane() {
			continue
		}
		ln := cmp.Or(l.lanes[name], &lane{})
		l.lanes[name] = ln
		switch {
		case ln.sending || ln.retryAt.After(now):
		case e.broken != nil:
			l.fail(ln, result{name: name, err: e.broken})
			l.show()
		default:
			ln.sending = true
			ln.stop.Store(false)
			schedule, ticks := e.Schedule, slices.Clone(e.Owed)
			l.senders.Go(func() {
				select {
				case l.results <- l.sendTicks(ctx, schedule, ticks, &ln.stop):
				case <-ctx.Done():
				}
			})
		}
	}
}

func (e *entry) needsLane() bool { return e.active() && (len(e.Owed) > 0 || e.broken != nil) }

// settled reports whether no tick of e is on its way, or waits for a first attempt.
func (l *leader) settled(e *entry) bool {
	if ln := l.lanes[e.Schedule.Name]; ln != nil && (ln.sending || ln.failures > 0) {
		return !ln.sending
	}
	return len(e.Owed) == 0 || e.Paused
}

// sendTicks publishes in order, up to the first failure.
func (l *leader) sendTicks(ctx context.Context, s Schedule, ticks []int64, stop *atomic.Bool) result {
	r := result{name: s.Name}
	for _, second := range ticks {
		if stop.Load() {
			break
		}
		if id, err := (tick{schedule: s, due: time.Unix(second, 0)}).publish(ctx, l.send, l.monitor); err != nil {
			r.id, r.err = id, err
			break
		}
		r.sent = append(r.sent, second)
	}
	return r
}

func (l *leader) settle(r result) {
	ln := l.lanes[r.name]
	ln.sending = false
	if e := l.state.Entries[r.name]; e != nil && len(r.sent) > 0 {
		e.Owed = slices.DeleteFunc(e.Owed, func(tick int64) bool { return slices.Contains(r.sent, tick) })
		e.Last, ln.failures = r.sent[len(r.sent)-1], 0
	}
	if r.err != nil {
		l.fail(ln, r)
	}
}

func (l *leader) fail(ln *lane, r result) {
	if ln.failures++; ln.failures == 1 {
		ln.failingSince = time.Now()
	}
	ln.trouble = wire.ErrorText(r.err)
	delay := backoff.Exponential(ln.failures, backoff.Pause, maxRetryDelay)
	ln.retryAt = time.Now().Add(delay)
	l.emit(millrace.Event{
		Kind: EventTickFailed, Handler: r.name, MessageID: r.id, Attempt: ln.failures, Duration: delay, Err: r.err,
	})
}

// changed stops sending what a request has just altered, and forgets its
// failures, which the change may have cured.
func (l *leader) changed(name string) {
	if ln := l.lanes[name]; ln != nil {
		ln.stop.Store(true)
		ln.failures, ln.retryAt = 0, time.Time{}
	}
}

// finishSending waits for the ticks that are on their way, so that the next
// leader need not repeat them.
func (l *leader) finishSending(ctx context.Context) {
	for _, ln := range l.lanes {
		ln.stop.Store(true)
	}
	ctx, cancel := context.WithTimeout(ctx, stopTimeout/2) // the rest is for the last write
	defer cancel()
	for _, ln := range l.lanes {
		for ln.sending {
			select {
			case r := <-l.results:
				l.settle(r)
			case <-ctx.Done():
				return
			}
		}
	}
}
