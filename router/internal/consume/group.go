package consume

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
)

// ErrStopped is what a group answers once its intake has been stopped.
var ErrStopped = errors.New("millrace: intake has been stopped")

// Group is the consumers that share one connection, which the first of them opens.
type Group struct {
	connection millrace.Connection
	report     report.Reporter
	handling   atomic.Int64

	mu              sync.Mutex
	links           link.Pool
	stopWatching    func() // set with link
	feeds           []*Feed
	paused, stopped bool
}

// NewGroup needs a valid connection.
func NewGroup(connection millrace.Connection, r report.Reporter) *Group {
	return &Group{connection: connection, report: r}
}

// Open declares the queue's topology, waiting for a broker that is down until
// ctx ends. The feed takes no message before [Feed.Begin]. Messages get ctx's
// values. The config must have been checked.
func (g *Group) Open(ctx context.Context, config Config) (*Feed, error) {
	if err := config.Stack.Queue.Validate(); err != nil {
		return nil, err
	}
	f := &Feed{topic: config.Source(), pool: newPool(config.Workers), out: make(chan *message.Message), done: make(chan struct{})}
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

func (g *Group) add(f *Feed) bool {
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
	g.feeds = append(slices.DeleteFunc(g.feeds, (*Feed).finished), f)
	return true
}

// SetPaused stops or restarts the intake of all consumers, later ones included.
func (g *Group) SetPaused(paused bool) {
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

// Stop ends the intake for good. Running handlers finish and are acked.
func (g *Group) Stop() {
	feeds, _ := g.stop()
	for _, f := range feeds {
		f.Stop()
	}
}

func (g *Group) stop() ([]*Feed, link.Pool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stopped = true
	return slices.Clone(g.feeds), g.links
}

// Shutdown stops the intake, waits for running handlers until ctx ends, and
// closes the connection. The error is a [*millrace.DrainError].
func (g *Group) Shutdown(ctx context.Context) error {
	g.Stop()
	feeds, l := g.stop()
	defer context.AfterFunc(ctx, func() {
		for _, f := range feeds {
			f.abort()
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
