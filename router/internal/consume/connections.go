package consume

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/middleware"
)

// spareChannels is how many channels of a connection are left for declaring and looking.
const spareChannels = 1

// limitPatience is how long a start-up waits at a limit on connections, which a process
// that is being replaced may be about to leave.
const limitPatience = 10 * time.Second

// publisherGrace is how long a start-up waits for the outcome of its publisher's first
// attempt to connect.
const publisherGrace = time.Second

var errMisplaced = errors.New("its connection was full")

// start adds a feed, and waits until its queues are declared and it has its channels.
func (g *group) start(ctx context.Context, config Config) (*feed, error) {
	f, err := g.add(ctx, config)
	if err != nil {
		return nil, err
	}
	defer f.failAtConnectionLimit()()
	err = f.await(ctx, false)
	if f.openedAt = time.Now(); !link.IsLimit(err) {
		return f, withQueueLimitFix(err, &config)
	}
	for _, s := range f.sources {
		conn, need := s.link.Current(), len(config.levels())+spareChannels
		switch {
		case conn == nil:
		case need > conn.ChannelMax():
			return nil, conn.TooFewChannels(need, 0)
		case !conn.Rationed(): // it was given its connection before channel_max was known
			return nil, fmt.Errorf("%w: %w", errMisplaced, err)
		}
	}
	return nil, err
}

// channels is how many a feed may keep open on each shard.
func (c *Config) channels() int {
	if c.hasSuspects() && c.Order == nil {
		return 2 * len(c.levels())
	}
	return len(c.levels())
}

// linksFor returns connections with room for f's channels, and opens further ones if
// channel_max leaves none. It needs g.mu.
func (g *group) linksFor(f *feed) link.Pool {
	if i := slices.IndexFunc(g.links, func(links link.Pool) bool { return g.hasRoom(links, f) }); i >= 0 {
		return g.links[i]
	}
	return g.connect()
}

// connect opens one more connection to each shard. It needs g.mu.
func (g *group) connect() link.Pool {
	role := "consumer"
	if n := len(g.links); n > 0 {
		role = fmt.Sprint(role, "-", n+1)
	} else {
		g.stopWatching = sync.OnceFunc(g.report.Telemetry.WatchConsumers(g.Status))
	}
	links := link.OpenAll(g.connection, role, g.report)
	g.links = append(g.links, links)
	return links
}

// hasRoom is true of connections that are unused, or whose channel_max is not known yet.
func (g *group) hasRoom(links link.Pool, f *feed) bool {
	used := 0
	for _, other := range g.feeds {
		if other.sources[0].link == links[0] {
			used += other.config.channels()
		}
	}
	limit := links.ChannelMax()
	return used == 0 || limit == 0 || used+f.config.channels()+spareChannels <= limit
}

// failAtConnectionLimit ends f's start-up if a limit on connections keeps it from every shard.
func (f *feed) failAtConnectionLimit() (stop func() bool) {
	return time.AfterFunc(limitPatience, func() {
		if !slices.ContainsFunc(f.sources, func(s *source) bool { return s.link.Current() != nil }) {
			for _, s := range f.sources {
				if limit := s.link.ConnectionLimit(); limit != nil {
					f.startup.fail(s.report.Shard, f.group.withChannelMax(limit))
				}
			}
		}
	}).Stop
}

// withChannelMax adds to a limit on connections that channel_max has called for further ones, if so.
func (g *group) withChannelMax(limit *link.LimitError) *link.LimitError {
	g.mu.Lock()
	defer g.mu.Unlock()
	if most := slices.Concat(g.links...).ChannelMax(); len(g.links) > 1 && most > 0 {
		limit.Text += fmt.Sprintf("; channel_max is %d, so the queues need at least %d connections besides the publisher's", most, len(g.links))
		limit.Fix += "; or raise channel_max in rabbitmq.conf, and in the URL or Connection.Client if it is set there"
	}
	return limit
}

// awaitPublisher fails f's start-up if a limit on connections keeps its publisher from the
// broker. It does not wait for one that is down or blocked.
func (f *feed) awaitPublisher(ctx context.Context) {
	l, connected := publisherLink(f.config.Stack.Publisher)
	if l == nil || connected() {
		return
	}
	tried := make(chan struct{})
	go func() { // it ends with the link's first attempt
		defer close(tried)
		_ = l.Tried() // ConnectionLimit has the same cause
	}()
	for ctx.Err() == nil && !connected() {
		switch limit, waited := l.ConnectionLimit(), time.Since(f.openedAt); {
		case limit != nil && waited > limitPatience:
			f.startup.fail(l.Shard, f.group.withChannelMax(limit))
			return
		case limit == nil && (waited > publisherGrace || chans.IsClosed(tried) && l.ConnectionLimit() == nil):
			return
		}
		if !backoff.Sleep(f.stopping, link.Look) {
			return
		}
	}
}

// publisherLink returns the first shard's link and a test for any shard's, or nil for
// a publisher that is not Millrace's on a real broker.
func publisherLink(p middleware.Publisher) (_ *link.Link, connected func() bool) {
	var l *link.Link
	if kit, ok := p.(interface{ Link() *link.Link }); ok {
		l = kit.Link()
	} else if adoption.SenderOf != nil && adoption.SenderOf(p) != nil {
		l = adoption.SenderOf(p).Link()
	}
	if stated, ok := p.(interface {
		State() millrace.ConnectionState
	}); ok {
		return l, func() bool { return stated.State() != millrace.Disconnected }
	}
	return nil, nil
}
