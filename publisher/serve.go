package publisher

import (
	"context"
	"runtime"
	"time"

	"github.com/millrace-go/millrace/internal/wire"
)

// A lane is woken by the confirms of its oldest and newest flights. For anything
// else (a confirm between those, the end of a block or of a hold) it looks: soon
// after it last got somewhere, then less and less often.
const (
	minLook = 2 * time.Millisecond
	maxLook = 100 * time.Millisecond
)

// longestTurn is how long a lane keeps a channel that another waits for, and an idle
// one that other processes may need.
const longestTurn = time.Second

// ending is why a lane stops serving a channel.
type ending uint8

const (
	serving   ending = iota
	spoiled          // it has closed, or is to be replaced
	yielded          // it is wanted elsewhere, and has nothing in flight
	recovered        // the side lane is needed no longer, and has nothing in flight
	stalled          // its flights are to be set aside
	jammed           // it answers nothing, because of one of its flights
)

// leaving is a lane's intent to close a channel once its flights are answered.
type leaving struct {
	as      ending
	through uint64    // the number of the last entry that may still be sent
	by      time.Time // and until when
}

// serve sends and settles until the channel is of no more use.
func (l *lane) serve(ctx context.Context, ch *channel) ending {
	timer := time.NewTimer(maxLook)
	defer timer.Stop()
	for pause := minLook; ; {
		var usable, held bool
		ch.undeclared, ch.unprepared = exchange{}, nil
		l.guard(ch.conn, func() { ch.conn.Batch(func() { usable, held = l.send(ch) }) })
		n, unready := len(ch.flights), ch.undeclared.name != "" || ch.unprepared != nil
		switch {
		case !usable:
			return spoiled
		case unready && !ch.conn.Crowded():
			if !l.makeWay(ch) {
				return spoiled
			}
			ch.collect()
			continue
		case n > 0:
		case unready: // to wait for a second channel while holding one could leave none for anybody
			return yielded
		case ch.leaving.as != serving:
			return ch.leaving.as
		case l.home != l && !held:
			return recovered
		}

		if !l.await(ctx, ch, timer, held, &pause) {
			return spoiled
		}
		ch.failingOver = ch.failingOver && (ch.retiring() || time.Since(l.reconnected) < failover)
		if ch.collect(); len(ch.flights) < n {
			pause = minLook
			l.watchdog.answers.Add(1)
		}
		if l.overdue(ch) || ch.retired() || l.deserted() {
			return spoiled
		}
		if end := l.examine(ch); end != serving {
			return end
		}
		if l.home != l && !l.stalled && time.Since(l.faultAt) > recoverAfter {
			ch.leaving = leaving{as: recovered}
		}
	}
}

// await returns when there may be something to do, and reports false if ch or ctx has ended.
func (l *lane) await(ctx context.Context, ch *channel, timer *time.Timer, held bool, pause *time.Duration) bool {
	var oldest, newest, wantedOnConn, wantedOnAccount <-chan struct{}
	n, look := len(ch.flights), timer.C
	if n > 0 {
		oldest, newest = ch.flights[0].confirm.Done(), ch.flights[n-1].confirm.Done()
	}
	switch {
	case n > 2 || held:
		timer.Reset(*pause)
	case n > 0:
		timer.Reset(maxLook) // only to see whether it has stalled
	case ch.rationed:
		timer.Reset(longestTurn)
	default:
		look = nil
	}
	if ch.leaving.as == serving && !l.stalled {
		wantedOnConn, wantedOnAccount = ch.conn.Wanted()
		if n > 0 && len(wantedOnConn)+len(wantedOnAccount) == 0 {
			wantedOnConn, wantedOnAccount = nil, nil // a busy lane takes only what idle ones have left
		}
	}
	select {
	case <-l.queue.wake:
		if n > 0 || l.unconfirmed {
			// Under load, let other callers add theirs to the same write.
			runtime.Gosched()
		}
	case <-oldest:
	case <-newest:
	case <-look:
		if *pause = min(2**pause, maxLook); n == 0 && !held {
			l.yield(ch)
		}
	case <-wantedOnConn:
		l.yield(ch)
	case <-wantedOnAccount:
		l.yield(ch)
	case ch.cause = <-ch.ended:
		return false
	case <-ctx.Done():
		return false
	}
	return true
}

// yield has the lane give up ch once it has sent what waits now.
func (l *lane) yield(ch *channel) {
	ch.leaving = leaving{as: yielded, through: l.buffer.newest(), by: time.Now().Add(longestTurn)}
}

// makeWay declares what the first in the queue waits for, if anything, on a channel of
// its own. It reports false if the link failed.
func (l *lane) makeWay(ch *channel) (ok bool) {
	switch {
	case ch.undeclared.name != "":
		l.guard(ch.conn, func() { ok = l.declare(ch, ch.undeclared) })
		return ok
	case ch.unprepared != nil:
		return l.prepare(ch, ch.unprepared)
	}
	return true
}

// send writes all that may be written now, and reports if more is held back.
func (l *lane) send(ch *channel) (usable, held bool) {
	for !ch.IsClosed() {
		// What is written during an alarm can no longer expire, only be unknown.
		if l.link.Blocked() || ch.retiring() || ch.stall.paused || ch.stall.asking() {
			return true, true
		}
		e, held := l.buffer.take(&l.queue, ch.admits)
		if e == nil {
			return true, held
		}
		e.result.link.Store(l.link)
		// The marshaler has checked against the default size.
		if frameMax := ch.conn.FrameMax(); frameMax < wire.DefaultFrameMax {
			if err := wire.Fit(&e.publishing, frameMax); err != nil {
				l.buffer.settle(e, ErrRefused, err)
				continue
			}
		}
		if ch.publish(e) != nil {
			l.buffer.putBack(e)
			break
		}
	}
	return false, false
}
