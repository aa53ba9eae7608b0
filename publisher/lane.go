package publisher

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

// A lane is woken by the confirms of its oldest and newest flights. For anything
// else (a confirm between those, the end of a block or of a hold) it looks: soon
// after it last got somewhere, then less and less often.
const (
	minLook = 2 * time.Millisecond
	maxLook = 100 * time.Millisecond
)

// failover is how long after a reconnection a nack is taken to mean that the
// queue, which may have been on the same node, is electing a leader.
const failover = 5 * time.Second

// lane sends the messages of one exchange, in order. The broker answers some
// messages by closing their channel, so each exchange has its own. One
// goroutine, run, owns the channel:
//
//	idle -> opening -> serving -> closed: blame, put back the rest -> idle
type lane struct {
	route       *route
	workers     *sync.WaitGroup
	unconfirmed bool // it takes a message for sent once it is written
	link        *link.Link
	buffer      *buffer
	queue       queue

	conn        *link.Conn // the last one used
	reconnected time.Time
}

func (l *lane) run(ctx context.Context) {
	for failures := 0; l.awaitWork(ctx); {
		conn, err := l.writable(ctx)
		if err != nil {
			// The link has ended for good. If Shutdown ended it, nothing waits.
			l.buffer.failWaiting(&l.queue, func(*entry) bool { return true }, ErrRefused, err)
			continue
		}
		if conn == nil || l.use(ctx, conn) {
			failures = 0
			continue
		}
		failures++
		backoff.Sleep(ctx, backoff.Exponential(failures, 5*time.Millisecond, backoff.Pause))
	}
}

func (l *lane) awaitWork(ctx context.Context) bool {
	for ctx.Err() == nil && l.buffer.isEmpty(&l.queue) {
		select {
		case <-l.queue.wake:
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}

// use is the life of one channel. It reports whether that settled any message.
func (l *lane) use(ctx context.Context, conn *link.Conn) (progress bool) {
	var ch *channel
	var err error
	l.guard(conn, func() { ch, err = openChannel(conn, l.buffer.settle, !l.unconfirmed) })
	if err != nil {
		l.buffer.setTrouble(&l.queue, fmt.Errorf("opening a channel: %w", err))
		return false
	}
	l.buffer.setTrouble(&l.queue, nil)
	if l.sharded() {
		ch.passOn = l.passOn
	}
	if l.sharded() || l.conn != nil && l.conn != conn {
		l.reconnected = conn.Opened
	}
	l.conn, ch.failingOver = conn, time.Since(l.reconnected) < failover
	l.serve(ctx, ch)
	if ctx.Err() != nil {
		return false // the channel goes with the connection
	}
	var cause *amqp.Error
	if l.deserted() {
		l.workers.Go(func() { _ = ch.Close() }) // which ends only with the block, or the connection
	} else {
		l.guard(conn, func() { cause = ch.close() })
	}
	if l.blame(ch.flights, cause) {
		return true
	}
	for _, f := range slices.Backward(ch.flights) {
		l.buffer.putBack(f.entry)
	}
	return ch.settled
}

// serve sends and settles until the channel is of no more use.
func (l *lane) serve(ctx context.Context, ch *channel) {
	timer := time.NewTimer(maxLook)
	defer timer.Stop()
	for pause := minLook; ; {
		var usable, held bool
		l.guard(ch.conn, func() { ch.conn.Batch(func() { usable, held = l.send(ch) }) })
		if !usable {
			return
		}
		if x := ch.undeclared; x.name != "" {
			l.guard(ch.conn, func() { usable = l.declare(ch, x) })
			if ch.undeclared = (exchange{}); !usable {
				return
			}
			continue
		}
		if d := ch.unprepared; d != nil {
			if ch.unprepared = nil; !l.prepare(ch, d) {
				return
			}
			ch.collect()
			continue
		}

		var oldest, newest <-chan struct{}
		var look <-chan time.Time
		n := len(ch.flights)
		if n > 0 {
			oldest, newest = ch.flights[0].confirm.Done(), ch.flights[n-1].confirm.Done()
		}
		if n > 2 || held {
			timer.Reset(pause)
			look = timer.C
		} else if n > 0 {
			timer.Reset(maxLook) // only to see whether it is overdue
			look = timer.C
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
			pause = min(2*pause, maxLook)
		case ch.cause = <-ch.ended:
			return
		case <-ctx.Done():
			return
		}
		ch.failingOver = ch.failingOver && (ch.retiring() || time.Since(l.reconnected) < failover)
		if ch.collect(); len(ch.flights) < n {
			pause = minLook
		}
		if l.overdue(ch) || ch.retired() || l.deserted() {
			return
		}
	}
}

// overdue reports a queue that never confirms, such as one without a quorum. It
// would fill the window and the buffer with messages that nobody awaits.
func (l *lane) overdue(ch *channel) bool {
	return len(ch.flights) > 0 && time.Since(ch.flights[0].sentAt) > max(l.buffer.limits.MaxAge, time.Second) && !l.link.Blocked()
}

// send writes all that may be written now, and reports if more is held back.
func (l *lane) send(ch *channel) (usable, held bool) {
	for !ch.IsClosed() {
		// What is written during an alarm can no longer expire, only be unknown.
		if l.link.Blocked() || ch.retiring() {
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
