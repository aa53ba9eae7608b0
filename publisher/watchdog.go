package publisher

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/link"
)

const (
	watchEvery = 200 * time.Millisecond
	// cutAfter is how long a stall may hold up a whole connection. It doubles with each cut
	// that comes within cutsForgotten of the last, in case the link is only slow.
	cutAfter      = 3 * time.Second
	cutsForgotten = 20 * time.Second
	// starvedRest is how long the destinations that held all channels then leave them to others.
	starvedRest = 10 * time.Second
)

var (
	errFlowBlocked = errors.New("the broker had stopped reading it, as it does behind a queue that does not confirm")
	errStarved     = errors.New("queues that do not confirm held all the channels that channel_max or the account allows")
)

// pulse is what the watchdog knows of a channel, whose lane may be stuck in a write.
type pulse struct {
	oldest  atomic.Int64 // when the oldest flight was sent, as the channel's age; 0 without flights
	spent   atomic.Bool  // it has carried enough to use up the broker's credit
	starved atomic.Bool  // the watchdog has cut the connection to get it back
}

// watchdog looks after what the lanes on one link share. While one of their channels is
// stalled it opens and closes another, which shows the lanes that the broker is reading.
// If that gets nowhere, and other destinations wait, only a new connection helps them.
type watchdog struct {
	p       *Publisher
	link    *link.Link
	answers atomic.Uint64 // grows whenever flights are answered

	mu       sync.Mutex
	channels map[*channel]struct{}

	// The rest is run's.
	pinging chan struct{} // closed when the last try to open a channel has ended
	heard   uint64        // answers, when it last looked
	quietAt time.Time     // since when a stall has lasted, with nothing answered
	cuts    int
	cutAt   time.Time
}

func (w *watchdog) add(ch *channel) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.channels[ch] = struct{}{}
}

func (w *watchdog) run(ctx context.Context) {
	for backoff.Sleep(ctx, watchEvery) {
		conn := w.link.Current()
		w.reportLimits(conn)
		stalled, spent := w.survey()
		answers := w.answers.Load()
		if conn == nil || len(stalled) == 0 || w.link.Blocked() {
			w.quietAt = time.Now()
			continue
		}
		if answers != w.heard || conn.LastOpened().After(w.quietAt) {
			w.heard, w.quietAt = answers, time.Now()
		}
		w.ping(conn)
		if time.Since(w.cutAt) > cutsForgotten+w.patience() {
			w.cuts = 0
		}
		if time.Since(w.quietAt) > w.patience() && (len(w.p.declaring) > 0 || w.p.buffer.hasSeveralTargets()) {
			w.cut(conn, stalled, spent)
		}
	}
}

func (w *watchdog) patience() time.Duration {
	return backoff.Exponential(w.cuts, cutAfter, max(w.p.config.Buffer.MaxAge, cutAfter))
}

// survey forgets the channels that have closed.
func (w *watchdog) survey() (stalled []*channel, spent bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for ch := range w.channels {
		if ch.IsClosed() {
			delete(w.channels, ch)
			continue
		}
		if oldest := time.Duration(ch.pulse.oldest.Load()); oldest > 0 && time.Since(ch.openedAt)-oldest >= stallAfter {
			stalled = append(stalled, ch)
		}
		spent = spent || ch.pulse.spent.Load()
	}
	return stalled, spent
}

func (w *watchdog) ping(conn *link.Conn) {
	if w.pinging != nil && !chans.IsClosed(w.pinging) {
		return
	}
	done := make(chan struct{})
	w.pinging = done
	w.p.workers.Go(func() {
		defer close(done)
		if ch, err := conn.Channel(); err == nil {
			_ = ch.Close() // it has done its job
		}
	})
}

func (w *watchdog) cut(conn *link.Conn, stalled []*channel, spent bool) {
	switch {
	case conn.Starving():
		for _, ch := range stalled {
			ch.pulse.starved.Store(true)
		}
		conn.Cut(errStarved)
	case spent:
		conn.Cut(errFlowBlocked)
	default:
		return // the link is slow or silent, which is for the heartbeat to judge
	}
	w.cuts, w.cutAt, w.quietAt = w.cuts+1, time.Now(), time.Now()
}

// reportLimits leaves a hazard as it is during the reconnection that a channel limit costs.
func (w *watchdog) reportLimits(conn *link.Conn) {
	limit, critical := w.link.ConnectionLimit(), true
	if conn != nil {
		limit, critical = conn.ChannelLimit()
	} else if limit == nil {
		return
	}
	var found []millrace.Hazard
	if limit != nil {
		h := millrace.Hazard{Kind: millrace.HazardLimit, Severity: millrace.SeverityWarning, Shard: w.link.Shard, Text: limit.Text, Fix: limit.Fix}
		if critical {
			h.Severity, h.Text = millrace.SeverityCritical, "nothing can be published: "+h.Text
		}
		found = append(found, h)
	}
	w.p.hazards.Set(w.p.report, "limits/"+w.link.Shard, found...)
}

func (b *buffer) hasSeveralTargets() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, e := range b.pending {
		if e.target() != b.pending[0].target() {
			return true
		}
	}
	return false
}
