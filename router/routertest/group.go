package routertest

import (
	"cmp"
	"context"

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
	f.gatherer.feed = f
	f.stopping, f.stop = context.WithCancel(context.Background())
	f.aborted, f.abort = context.WithCancel(context.Background())
	g.own = append(g.own, f)
	return f, nil
}

func (g *group) SetPaused(paused bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.paused = paused
	for _, f := range g.own {
		if paused && f.throttle != nil {
			f.throttle.limit.refuse(f.throttle)
		}
	}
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
				Workers: c.Workers, Busy: f.busy, Timeout: cmp.Or(c.Stack.Timeout, middleware.DefaultTimeout),
				Order: f.keys.status(f), Rate: f.throttle.status(),
			})
		}
	}
	return all
}
