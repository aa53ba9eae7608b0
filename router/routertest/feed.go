package routertest

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/internal/consume"
	"github.com/millrace-go/millrace/topology"
)

// group is the kit's [consume.Group].
type group struct {
	*broker
	own             []*feed
	paused, stopped bool
}

func (b *broker) NewGroup() consume.Group { return &group{broker: b} }

func (g *group) Open(ctx context.Context, config consume.Config) (consume.Feed, error) {
	layout := config.Stack.Queue
	err := layout.Validate()
	if err == nil && !config.Exclusive {
		err = g.Declare(layout)
	}
	if err != nil {
		return nil, err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.stopped {
		return nil, consume.ErrStopped
	}
	f := &feed{group: g, config: config, values: context.WithoutCancel(ctx), out: make(chan *message.Message), done: make(chan struct{})}
	switch {
	case config.Exclusive:
		plan := consume.ExclusivePlan(layout, consume.ExclusiveName(layout.Name))
		name := plan.Bindings[0].Queue
		plan.Queues = []topology.PlannedQueue{{Name: name, Arguments: consume.ExclusiveArguments(layout, "")}}
		if err := g.apply(plan); err != nil {
			return nil, err
		}
		f.levels = []*queue{g.queues[name]}
	case config.DeadLetters:
		f.levels = []*queue{g.queues[config.Source()]}
	default:
		for _, level := range layout.Levels() {
			f.levels = append(f.levels, g.queues[level.Name])
		}
	}
	f.stopping, f.stop = context.WithCancel(context.Background())
	f.aborted, f.abort = context.WithCancel(context.Background())
	g.own = append(g.own, f)
	return f, nil
}

func (g *group) SetPaused(paused bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.paused = paused
}

func (g *group) Stop() {
	g.mu.Lock()
	g.stopped = true // so own is fixed
	g.mu.Unlock()
	for _, f := range g.own {
		f.Stop()
	}
}

func (g *group) Shutdown(ctx context.Context) error {
	g.Stop()
	unfinished := map[string]int{}
	for _, f := range g.own {
		select {
		case <-f.done:
		case <-ctx.Done():
			f.Abort()
			<-f.done
		}
		if f.unfinished > 0 {
			unfinished[f.config.Source()] += f.unfinished
		}
	}
	if len(unfinished) > 0 {
		return &millrace.DrainError{Unfinished: unfinished}
	}
	return nil
}

func (g *group) Status() (all []millrace.ConsumerStatus) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, f := range g.own {
		if c := f.config; !c.DeadLetters {
			all = append(all, millrace.ConsumerStatus{
				Queue: c.Source(), Handler: cmp.Or(c.Stack.Name, c.Source()), State: f.state(),
				Workers: c.Workers, Busy: f.busy(), Timeout: cmp.Or(c.Stack.Timeout, middleware.DefaultTimeout), Order: f.keys.status(f),
			})
		}
	}
	return all
}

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
	keys           keys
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
	g.feeds = slices.DeleteFunc(g.feeds, func(other *feed) bool { return other == f })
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
	f.Stop()
	f.abort()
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

func (f *feed) busy() (workers int) {
	for _, p := range f.unsettled {
		if !p.released {
			workers++
		}
	}
	return workers
}

// source returns the queue from which f would take a message now, and its place
// there; or nil.
func (f *feed) source() (*queue, int) {
	probing := !f.suspendedUntil.IsZero() && slices.ContainsFunc(f.unsettled, func(p *parcel) bool { return !p.postponed })
	if f.group.paused || f.group.now.Before(f.suspendedUntil) || probing || len(f.unsettled) >= f.config.Prefetch || f.busy() >= f.config.Workers {
		return nil, 0
	}
	for _, q := range f.levels {
		if i := f.keys.next(f, q); i >= 0 {
			return q, i
		}
	}
	return nil, 0
}
