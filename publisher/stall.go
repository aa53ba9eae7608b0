package publisher

import (
	"slices"
	"time"

	"github.com/millrace-go/millrace/internal/chans"
)

// stallAfter is how long a flight may go unanswered, on a connection that the broker is
// reading, before its destination counts as stalled.
const stallAfter = 500 * time.Millisecond

// The broker reads so many messages for a channel, and so many more each time that the
// channel has passed them on. A queue that falls behind stops that, and once the credit
// is spent the broker reads nothing more from the whole connection. These are its defaults.
const (
	window      = 400
	creditGrant = 200
)

// hasCredit reports whether one more message leaves the connection readable, even if
// the oldest flight's queue has stopped.
func (c *channel) hasCredit() bool {
	return c.written+1 < window+c.flights[0].index/creditGrant*creditGrant
}

// stall is what a lane has found out about a channel whose oldest flight is late.
type stall struct {
	paused   bool // it sends no more, so that only the stalled destinations stay in flight
	endured  bool // they cannot be set aside, so others take their chance behind them
	askedAt  time.Time
	answered chan struct{} // closed when the channel has answered; nil if it was not asked
}

// asking reports whether a request awaits its answer. The client would mix up another's
// frames with it.
func (s *stall) asking() bool { return s.answered != nil && !chans.IsClosed(s.answered) }

// examine returns how a stall ends the lane's use of ch, or serving if it does not.
func (l *lane) examine(ch *channel) ending {
	if len(ch.flights) == 0 || time.Since(ch.flights[0].sentAt) < stallAfter || l.link.Blocked() {
		ch.stall.paused, ch.stall.endured = false, false
		l.setStalled(l.stalled && !ch.settled)
		return serving
	}
	l.faultAt, ch.leaving = time.Now(), leaving{}
	// The watchdog opens channels meanwhile. If it cannot, no destination is to blame.
	oldest := ch.flights[0].sentAt
	if ch.conn.LastOpened().Sub(oldest) < stallAfter {
		return serving
	}
	if slices.ContainsFunc(ch.flights, func(f flight) bool { return f.turnedDown }) {
		return serving // the channel is about to be replaced
	}
	l.setStalled(true)
	if ch.stall.endured = !l.canSetAside(ch.flights); ch.stall.endured {
		ch.stall.paused = false
		return serving
	}
	switch {
	case time.Since(oldest) < l.orderPatience() && l.keepsOrder(ch.flights):
		return serving
	case len(targetsOf(ch.flights)) == 1:
		return stalled
	}
	return l.examineSeveral(ch)
}

// examineSeveral tells whether the flights of several destinations all wait for their own
// queues. The broker's end of a channel can also be jammed: it waits for a quorum queue
// that it meets for the first time, and does nothing else meanwhile.
func (l *lane) examineSeveral(ch *channel) ending {
	s, newest := &ch.stall, ch.flights[len(ch.flights)-1].sentAt
	switch s.paused = true; {
	case time.Since(newest) < stallAfter:
	case s.asking():
		if ch.conn.LastOpened().Sub(s.askedAt) > stallAfter {
			return jammed
		}
	case s.askedAt.After(newest):
		return stalled
	default:
		answered := make(chan struct{})
		s.askedAt, s.answered = time.Now(), answered
		l.workers.Go(func() {
			defer close(answered)
			_ = ch.Qos(0, 0, false) // it changes nothing, and the lane sees a closed channel for itself
		})
	}
	return serving
}

func (l *lane) setStalled(stalled bool) {
	if l.stalled != stalled {
		l.stalled = stalled
		l.buffer.setStalled(&l.queue, stalled)
	}
}

// overdue reports a queue that never confirms, such as one without a quorum. It
// would fill the window and the buffer with messages that nobody awaits.
func (l *lane) overdue(ch *channel) bool {
	return len(ch.flights) > 0 && time.Since(ch.flights[0].sentAt) > max(l.buffer.limits.MaxAge, time.Second) && !l.link.Blocked()
}
