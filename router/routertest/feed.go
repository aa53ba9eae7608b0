package routertest

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router/internal/consume"
)

// feed is the kit's [consume.Feed].
type feed struct {
	group  *group
	config consume.Config
	levels []*queue // highest first
	values context.Context

	out               chan *message.Message
	done              chan struct{}
	stopping, aborted context.Context
	stop, abort       context.CancelFunc
	carriers          sync.WaitGroup

	unsettled      []*parcel
	busy           int // workers
	waits          waits
	keys           keys
	gatherer       gatherer
	throttle       *throttle // nil without a Rate, and until it has begun
	suspendedUntil time.Time // zero unless a breaker is open or half open
	unfinished     int       // readable once it is done
}

func (f *feed) Begin(context.Context) error {
	g := f.group
	g.mu.Lock()
	defer g.mu.Unlock()
	if f.stopping.Err() != nil {
		return consume.ErrStopped
	}
	g.feeds = append(g.feeds, f)
	for _, q := range f.levels {
		q.consumers = append(q.consumers, f)
	}
	if f.config.Rate != nil {
		f.throttle = newThrottle(f)
		f.throttle.limit.join(f.throttle)
	}
	return nil
}

func (f *feed) Messages() <-chan *message.Message { return f.out }
func (f *feed) Done() <-chan struct{}             { return f.done }

func (f *feed) Stop() {
	g := f.group
	g.mu.Lock()
	defer g.mu.Unlock()
	if f.stopping.Err() != nil {
		return
	}
	f.stop()
	isThis := func(other *feed) bool { return other == f }
	g.feeds = slices.DeleteFunc(g.feeds, isThis)
	for _, q := range f.levels {
		q.consumers = slices.DeleteFunc(q.consumers, isThis)
	}
	if f.throttle != nil {
		f.throttle.stop()
	}
	f.gatherer.drain()
	if f.config.Exclusive {
		delete(g.queues, f.levels[0].Name)
	}
	go func() {
		f.carriers.Wait()
		f.abort() // frees the context
		close(f.out)
		close(f.done)
	}()
}

func (f *feed) Abort() {
	f.abort() // first, or a batch would leave
	f.Stop()
}

func (f *feed) state() millrace.ConsumerState {
	switch {
	case f.stopping.Err() != nil:
		return millrace.Stopped
	case f.group.paused:
		return millrace.Paused
	case !f.suspendedUntil.IsZero():
		return millrace.Suspended
	default:
		return millrace.Consuming
	}
}

// offer has no item if f would take no message now.
func (f *feed) offer() offer {
	probing := !f.suspendedUntil.IsZero() && slices.ContainsFunc(f.unsettled, func(p *parcel) bool { return !p.postponed })
	if f.group.paused || f.group.now.Before(f.suspendedUntil) || probing || len(f.unsettled) >= f.config.Prefetch || f.busy >= f.config.Workers {
		return offer{}
	}
	for _, q := range f.levels {
		if it := f.first(q); it != nil {
			return offer{f, q, it}
		}
	}
	return offer{}
}

// first returns the message of q that is to start, or nil.
func (f *feed) first(q *queue) *item {
	switch {
	case !q.serves(f):
		return nil
	case f.config.Order != nil:
		return f.keys.next(f, q)
	case f.throttle != nil && f.throttle.waiters[q] != nil:
		return f.throttle.waiters[q].next()
	}
	for it := range q.all() {
		if f.group.receive(it); f.throttle.admits(it) {
			return it
		}
		break // with one worker, none passes it
	}
	return nil
}

// windingDown reports whether no run is to wait for a permit or for more messages.
func (f *feed) windingDown() bool { return f.stopping.Err() != nil || f.group.paused }
