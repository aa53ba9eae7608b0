package publisher

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
)

// failover is how long after a reconnection a nack is taken to mean that the
// queue, which may have been on the same node, is electing a leader.
const failover = 5 * time.Second

// lane sends the messages of one exchange, in order. The broker answers some
// messages by closing their channel, so each exchange has its own. One
// goroutine, run, owns the channel:
//
//	idle -> opening -> serving -> closed: blame, put back the rest -> idle
//	                       \-> stalled: a side lane takes the channel over -> idle
type lane struct {
	laneSetup
	home  *lane // itself, unless it is a side lane
	queue queue

	conn        *link.Conn // the last one used
	yielded     *channel   // the last one, if what it has declared still holds
	reconnected time.Time
	faultAt     time.Time // of the last stall, or refusal that was sent again
	stalled     bool      // as the buffer has been told
	done        bool      // of a side lane: its destinations have recovered
}

// laneSetup is what a lane has in common with its side lanes.
type laneSetup struct {
	route       *route
	workers     *sync.WaitGroup
	unconfirmed bool // it takes a message for sent once it is written
	link        *link.Link
	watchdog    *watchdog
	buffer      *buffer
}

func newLane(setup laneSetup) *lane {
	l := &lane{laneSetup: setup, queue: queue{wake: make(chan struct{}, 1)}}
	l.home, l.queue.home = l, &l.queue
	return l
}

// beside returns a new side lane.
func (l *lane) beside() *lane {
	side := newLane(l.laneSetup)
	side.home, side.queue.home = l.home, &l.home.queue
	return side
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

// awaitWork reports false when the lane has ended, as a side lane does without work.
func (l *lane) awaitWork(ctx context.Context) bool {
	if l.home != l && (l.done || l.buffer.isEmpty(&l.queue)) {
		l.buffer.rejoin(&l.queue)
		return false
	}
	for l.home == l && ctx.Err() == nil && l.buffer.isEmpty(&l.queue) {
		l.setStalled(false)
		select {
		case <-l.queue.wake:
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}

// use is the life of one channel. It reports whether that got anywhere.
func (l *lane) use(ctx context.Context, conn *link.Conn) (progress bool) {
	var ch *channel
	var err error
	l.guard(conn, func() { ch, err = openChannel(conn, l.buffer.settle, !l.unconfirmed) })
	if err != nil {
		l.buffer.setTrouble(&l.queue, fmt.Errorf("opening a channel: %w", err))
		return false
	}
	l.buffer.setTrouble(&l.queue, nil)
	l.watchdog.add(ch)
	if l.sharded() {
		ch.passOn = l.passOn
	}
	if l.sharded() || l.conn != nil && l.conn != conn {
		l.reconnected = conn.Opened
	}
	if last := l.yielded; last != nil && last.conn == conn {
		ch.declared, ch.prepared, ch.madeWayFor = last.declared, last.prepared, last.madeWayFor
	}
	l.conn, l.yielded, ch.failingOver = conn, nil, time.Since(l.reconnected) < failover
	return l.drive(ctx, ch)
}

// drive serves ch, and then sees to it and to its flights.
func (l *lane) drive(ctx context.Context, ch *channel) (progress bool) {
	end := l.serve(ctx, ch)
	switch {
	case ctx.Err() != nil:
		return false // the channel goes with the connection
	case end == stalled:
		ch.stall.paused, ch.settled = false, false
		l.setAside(ctx, ch.flights, ch, 0)
		return true
	case end == jammed:
		suspect(ch.flights, closedChannel) // sent alone, the one at fault will stall alone
	}
	cause := l.close(ch)
	l.done = end == recovered
	if end == yielded && cause == nil {
		if !l.makeWay(ch) {
			return false
		}
		l.yielded, ch.madeWayFor = ch, ch.unprepared
		return true
	}
	if l.blame(ch.flights, cause) {
		return true
	}
	l.sendAgain(ctx, ch)
	return ch.settled || l.done
}

// close returns the error that closed ch, if one did. It does not wait for a channel
// that may not answer.
func (l *lane) close(ch *channel) (cause *amqp.Error) {
	if silent := l.deserted() || ch.stall.asking() || ch.retiring() && ch.unanswered(); !silent || ch.IsClosed() {
		l.guard(ch.conn, func() { cause = ch.close() })
		return cause
	}
	l.workers.Go(func() {
		if answered := ch.stall.answered; answered != nil {
			<-answered
		}
		_ = ch.Close() // which ends only with the block, or the connection
	})
	return nil
}

// sendAgain puts back the flights of a closed channel. Those that were refused, or kept
// others from a channel, wait where they hold up nobody else.
func (l *lane) sendAgain(ctx context.Context, ch *channel) {
	faulty, rest := ch.flights, starvedRest
	starved := ch.pulse.starved.Load()
	if !starved {
		faulty, rest = l.refused(ch.flights)
	}
	aside := len(faulty) > 0 && l.canSetAside(faulty) && (starved || !l.keepsOrder(faulty))
	for _, f := range slices.Backward(ch.flights) {
		l.buffer.putBack(f.entry)
	}
	switch {
	case aside:
		l.setAside(ctx, faulty, nil, rest)
	case len(faulty) > 0:
		if l.home == l && !starved {
			rest = min(rest, l.orderPatience())
		}
		l.faultAt = time.Now()
		l.setStalled(true)
		l.rest(ctx, rest)
	}
}

// refused returns the flights that the broker turned down, perhaps for an election, and how
// long they should wait. Each sending of a nacked message gives its exchange's other queues
// a copy, so it is sent only once more, as late as an election may take.
func (l *lane) refused(flights []flight) (refused []flight, rest time.Duration) {
	for _, f := range flights {
		if !f.turnedDown {
			continue
		}
		if refused = append(refused, f); f.returned == nil && f.copies() {
			f.resent = true
			rest = max(rest, min(failover-time.Since(l.reconnected), time.Until(f.deadline)/2))
		}
	}
	return refused, rest
}

// rest waits for d, or until nothing is left to send.
func (l *lane) rest(ctx context.Context, d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end) && ctx.Err() == nil && !l.buffer.isEmpty(&l.queue); {
		backoff.Sleep(ctx, min(time.Until(end), maxLook))
	}
}
