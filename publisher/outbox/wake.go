package outbox

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"sync"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/pg"
)

const (
	notifyChannel = "millrace_outbox"

	// Transactions that notify commit one at a time, across the whole server. So an outbox
	// notifies once in notifyEvery, beyond a burst, and a relay makes up for the rest by
	// looking again soon after it was busy.
	notifyEvery = 20 * time.Millisecond
	notifyBurst = 20
)

// notifyLimit is a token bucket.
type notifyLimit struct {
	mu     sync.Mutex
	fullAt time.Time
}

func (l *notifyLimit) allow() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	owed := max(time.Until(l.fullAt), 0) + notifyEvery
	if owed > notifyBurst*notifyEvery {
		return false
	}
	l.fullAt = time.Now().Add(owed)
	return true
}

// notification returns the payload to notify with now, or "" for none.
func (o *Outbox) notification() string {
	if o.config.PollOnly || !o.notifies.allow() {
		return ""
	}
	return payloadOf(o.config.Name)
}

// payloadOf fits a name of any length.
func payloadOf(name string) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(name))) }

// waker tells an idle relay when to look again.
type waker struct {
	interval  time.Duration
	woken     chan struct{}
	listening atomic.Bool
	idleLooks int // since the relay last had work, or was woken
}

func (w *waker) wake() {
	select {
	case w.woken <- struct{}{}:
	default:
	}
}

func (w *waker) sleep(ctx context.Context) {
	wait := w.interval
	if w.idleLooks++; w.listening.Load() {
		wait = backoff.Exponential(w.idleLooks, notifyEvery, w.interval)
	}
	select {
	case <-w.woken:
		w.idleLooks = 0
	case <-time.After(wait):
	case <-ctx.Done():
	}
}

// listen returns when ctx ends, or if the connection will never allow it. Polling
// finds every row without it.
func (w *waker) listen(ctx context.Context, o *Outbox) {
	own := payloadOf(o.config.Name)
	for failures := 1; ; failures++ {
		err := o.db.Listen(ctx, notifyChannel, func() {
			failures = 1
			w.listening.Store(true)
			w.wake() // for what was committed while nobody listened
		}, func(payload string) {
			if payload == own {
				w.wake()
			}
		})
		if w.listening.Store(false); ctx.Err() != nil {
			return
		}
		o.logger().DebugContext(ctx, "outbox: commits do not wake the relay, which polls", "outbox", o.config.Name, "error", err)
		if errors.Is(err, pg.ErrCannotListen) || !backoff.Sleep(ctx, backoff.Exponential(failures, backoff.Pause, 30*time.Second)) {
			return
		}
	}
}
