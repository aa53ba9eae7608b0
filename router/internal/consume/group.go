package consume

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
)

// ErrStopped is what a group answers once its intake has been stopped.
var ErrStopped = errors.New("millrace: intake has been stopped")

// group is the consumers that share one connection, which the first of them opens.
type group struct {
	connection millrace.Connection
	report     report.Reporter
	handling   atomic.Int64

	mu              sync.Mutex
	links           link.Pool
	stopWatching    func() // set with link
	feeds           []*feed
	paused, stopped bool
}

func (g *group) Open(ctx context.Context, config Config) (Feed, error) {
	if err := config.Stack.Queue.Validate(); err != nil {
		return nil, err
	}
	f := &feed{topic: config.Source(), pool: newPool(config.Workers), out: make(chan *message.Message), done: make(chan struct{})}
	levels := config.Stack.Queue.Levels()
	if config.DeadLetters {
		levels = levels[:1] // they all have the same
	}
	shards, _ := link.Split(g.connection)
	f.shards, f.started, f.stages = len(shards), make(chan start, 2*len(shards)*len(levels)), map[*consumer]int{}
	for i, level := range levels {
		config.Stack.Queue = level
		shared := newLevel(config.Weights[i])
		for _, shard := range shards {
			r := g.report
			r.Shard = shard
			c, err := newConsumer(ctx, f, config, r)
			if err != nil {
				return nil, err
			}
			c.rank = f.pool.join(&c.mail, shared)
			f.levels = append(f.levels, c)
		}
	}
	if !g.add(f) {
		return nil, ErrStopped
	}
	f.running.Store(int32(len(f.levels)))
	for _, c := range f.levels {
		go c.run()
	}
	return f, f.step(ctx, 1)
}

func (g *group) add(f *feed) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.stopped {
		return false
	}
	if g.links == nil {
		g.links = link.OpenAll(g.connection, "consumer", g.report)
		g.stopWatching = sync.OnceFunc(g.report.Telemetry.WatchConsumers(g.Status))
	}
	for i, c := range f.levels {
		c.link, c.handling = g.links[i%len(g.links)], &g.handling
		c.mail.paused.Store(g.paused)
	}
	g.feeds = append(slices.DeleteFunc(g.feeds, func(f *feed) bool { return chans.IsClosed(f.done) }), f)
	return true
}

func (g *group) SetPaused(paused bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.paused = paused
	for _, f := range g.feeds {
		for _, c := range f.levels {
			c.mail.paused.Store(paused)
			c.mail.ring()
		}
	}
}

func (g *group) Stop() {
	feeds, _ := g.stop()
	for _, f := range feeds {
		f.Stop()
	}
}

func (g *group) stop() ([]*feed, link.Pool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stopped = true
	return slices.Clone(g.feeds), g.links
}

func (g *group) Shutdown(ctx context.Context) error {
	g.Stop()
	feeds, l := g.stop()
	defer context.AfterFunc(ctx, func() {
		for _, f := range feeds {
			f.Abort()
		}
	})()
	unfinished := map[string]int{}
	for _, f := range feeds {
		<-f.done
		for _, c := range f.levels {
			if c.unfinished > 0 {
				unfinished[c.source] += c.unfinished
			}
		}
	}
	if l != nil {
		l.Close(context.Background())
		g.stopWatching()
	}
	if len(unfinished) > 0 {
		return &millrace.DrainError{Unfinished: unfinished}
	}
	return nil
}
