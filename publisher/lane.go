package publisher

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	// Confirms for different queues come in any order. A lane waits on its
	// oldest and newest, and looks at those between this often.
	sweepEvery = 2 * time.Millisecond
	// checkEvery is how often it looks whether a block has ended or a confirm is overdue.
	checkEvery = 100 * time.Millisecond
)

// lane sends the messages of one exchange, in order. The broker answers some
// messages by closing their channel, so each exchange has its own. One
// goroutine, run, owns the channel:
//
//	idle -> opening -> serving -> closed: blame, put back the rest -> idle
type lane struct {
	link   *link.Link
	buffer *buffer
	queue  queue
}

func newLane(l *link.Link, b *buffer) *lane {
	return &lane{link: l, buffer: b, queue: queue{wake: make(chan struct{}, 1)}}
}

func (l *lane) run(ctx context.Context) {
	for failures := 0; l.awaitWork(ctx); {
		conn, err := l.link.Writable(ctx)
		if err != nil {
			// The link has ended for good. If Shutdown ended it, nothing waits.
			l.buffer.failWaiting(&l.queue, func(*entry) bool { return true }, ErrRefused, err)
			continue
		}
		if l.use(ctx, conn) {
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
	ch, err := openChannel(conn, l.buffer.settle)
	if err != nil {
		l.buffer.setTrouble(&l.queue, fmt.Errorf("opening a channel: %w", err))
		return false
	}
	l.buffer.setTrouble(&l.queue, nil)
	l.serve(ctx, ch)
	if ctx.Err() != nil {
		return false // the channel goes with the connection
	}
	cause := ch.close()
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
	sweep, check := time.NewTicker(sweepEvery), time.NewTicker(checkEvery)
	defer sweep.Stop()
	defer check.Stop()
	for {
		var usable, blocked bool
		ch.conn.Batch(func() { usable, blocked = l.send(ch) })
		if !usable {
			return
		}

		var oldest, newest <-chan struct{}
		var tick <-chan time.Time
		n := len(ch.flights)
		if n > 0 {
			oldest, newest = ch.flights[0].confirm.Done(), ch.flights[n-1].confirm.Done()
		}
		if n > 2 && !blocked {
			tick = sweep.C
		} else if n > 0 || blocked {
			tick = check.C
		}
		select {
		case <-l.queue.wake:
			if n > 0 {
				// Under load, let other callers add theirs to the same write.
				runtime.Gosched()
			}
		case <-oldest:
		case <-newest:
		case <-tick:
		case <-ch.ended:
			return
		case <-ctx.Done():
			return
		}
		ch.collect()

		// A queue that never confirms, such as one without a quorum, would
		// fill the window and the buffer with messages that nobody awaits.
		if len(ch.flights) > 0 && time.Since(ch.flights[0].sentAt) > max(l.buffer.limits.MaxAge, time.Second) && !l.link.Blocked() {
			return
		}
	}
}

// send writes all that may be written now.
func (l *lane) send(ch *channel) (usable, blocked bool) {
	for !ch.IsClosed() {
		// What is written during an alarm can no longer expire, only be unknown.
		if l.link.Blocked() {
			return true, true
		}
		n := len(ch.flights)
		if n == window || n > 0 && ch.flights[0].suspect {
			return true, false
		}
		e := l.buffer.take(&l.queue, n == 0)
		if e == nil {
			return true, false
		}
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
