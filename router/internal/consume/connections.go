package consume

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/millrace-go/millrace/internal/link"
)

// spareChannels is how many channels of a connection are left for declaring and looking.
const spareChannels = 1

// limitPatience is how long a start-up waits at a limit on connections, which a process
// that is being replaced may be about to leave.
const limitPatience = 10 * time.Second

var errMisplaced = errors.New("its connection was full")

// start adds a feed, and waits until its queues are declared and it has its channels.
func (g *group) start(ctx context.Context, config Config) (*feed, error) {
	f, err := g.add(ctx, config)
	if err != nil {
		return nil, err
	}
	defer f.failAtConnectionLimit()()
	if err = f.await(ctx, false); !link.IsLimit(err) {
		return f, err
	}
	for _, s := range f.sources {
		conn, need := s.link.Current(), len(config.levels())+spareChannels
		switch {
		case conn == nil:
		case need > conn.ChannelMax():
			return nil, conn.TooFewChannels(need)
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
					f.startup.fail(s.report.Shard, limit)
				}
			}
		}
	}).Stop
}
