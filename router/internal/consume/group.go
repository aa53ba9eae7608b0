package consume

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/router/internal/permits"
)

// ErrStopped is what a group answers once its intake has been stopped.
var ErrStopped = errors.New("millrace: intake has been stopped")

// group is the feeds that share a connection to each shard, which the first of them opens.
type group struct {
	connection millrace.Connection
	report     report.Reporter
	tasks      sync.WaitGroup
	permits    permits.Links

	// shown is a copy of feeds for Status, which must not take mu. A collection of metrics calls
	// it under the SDK's lock, and opening a connection takes that lock under mu.
	shown atomic.Pointer[[]*feed]

	mu              sync.Mutex  // is taken before a stepper's
	links           []link.Pool // more than one only if channel_max is too low for all feeds
	stopWatching    func()      // set with links
	feeds           []*feed
	paused, stopped bool
	spareAt         map[string]int // by shard: the most lasting channels beside which a spare one has opened
}

func (g *group) Open(ctx context.Context, config Config) (Feed, error) {
	if err := config.Stack.Queue.Validate(); err != nil {
		return nil, err
	}
	f, err := g.start(ctx, config)
	if errors.Is(err, errMisplaced) {
		f, err = g.start(ctx, config)
	}
	if err == nil {
		err = f.awaitPermits(ctx)
	}
	if err != nil {
		return nil, err
	}
	warnOfLimits(f)
	return f, nil
}

func (g *group) add(ctx context.Context, config Config) (*feed, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.stopped {
		return nil, ErrStopped
	}
	f, err := newFeed(ctx, config, g.connection, g.report)
	if err != nil {
		return nil, err
	}
	f.stepper.read(func(m *machine.Machine) { m.Pause(g.paused) })
	g.feeds = slices.DeleteFunc(g.feeds, func(f *feed) bool { return chans.IsClosed(f.done) })
	f.group = g
	g.openPermits(f)
	f.start(g.linksFor(f), &g.tasks)
	g.feeds = append(g.feeds, f)
	shown := slices.Clone(g.feeds)
	g.shown.Store(&shown)
	for _, s := range f.sources[:f.startup.shards] {
		g.tasks.Go(func() { f.checkChannels(s) })
	}
	return f, nil
}

func (g *group) SetPaused(paused bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.paused = paused
	for _, f := range g.feeds {
		f.stepper.tell(func(m *machine.Machine) { m.Pause(paused) }) // which raises no event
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
	return slices.Clone(g.feeds), slices.Concat(g.links...)
}

func (g *group) Shutdown(ctx context.Context) error {
	g.Stop()
	feeds, links := g.stop()
	defer context.AfterFunc(ctx, func() {
		for _, f := range feeds {
			f.Abort()
		}
	})()
	unfinished := map[string]int{}
	for _, f := range feeds {
		<-f.done
		f.stepper.read(func(m *machine.Machine) {
			for queue, n := range m.Unfinished() {
				unfinished[queue] += n
			}
		})
	}
	if len(links) > 0 {
		links.Close(context.Background())
		g.stopWatching()
	}
	g.tasks.Wait()
	if len(unfinished) > 0 {
		return &millrace.DrainError{Unfinished: unfinished}
	}
	return nil
}

func (g *group) Status() (all []millrace.ConsumerStatus) {
	feeds := g.shown.Load()
	if feeds == nil {
		return nil
	}
	for _, f := range *feeds {
		if a := f.config.Adopted; !f.config.DeadLetters && (a == nil || !a.Unmeasured) {
			all = append(all, statusOf(f))
		}
	}
	return all
}
