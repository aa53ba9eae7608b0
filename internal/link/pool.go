package link

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/address"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/report"
)

// Look is how often one who waits for any of several links looks at them.
const Look = 20 * time.Millisecond

// Pool is a link to each shard. Without shards it has one.
type Pool []*Link

// Split returns a connection for each shard, by name, in order. Without shards
// it is c itself, with an empty name. Each of their URLs is one node's, in strict form.
func Split(c millrace.Connection) (names []string, each []millrace.Connection) {
	if len(c.Shards) == 0 {
		c.URLs = address.Nodes(c.URLs)
		return []string{""}, []millrace.Connection{c}
	}
	for _, shard := range c.Shards {
		one := c
		one.URLs, one.Shards = address.Nodes(shard.URLs), nil
		names, each = append(names, shard.Name), append(each, one)
	}
	return names, each
}

// OpenAll is [Open] for each shard.
func OpenAll(c millrace.Connection, role string, r report.Reporter) (pool Pool) {
	names, each := Split(c)
	for i, one := range each {
		suffix := ""
		if r.Shard = names[i]; r.Shard != "" {
			suffix = "/" + r.Shard
		}
		pool = append(pool, Open(one, role+suffix, r))
	}
	return pool
}

// Pick returns the index of a random link that can publish now, and whether there is one.
func (p Pool) Pick() (picked int, ok bool) {
	if len(p) == 1 {
		return 0, true
	}
	healthy := 0
	for i, l := range p {
		if l.State() == millrace.Connected {
			if healthy++; rand.IntN(healthy) == 0 {
				picked = i
			}
		}
	}
	return picked, healthy > 0
}

// State is that of the link which is best off.
func (p Pool) State() millrace.ConnectionState {
	best := millrace.Disconnected
	for _, l := range p {
		if state := l.State(); state == millrace.Connected {
			return state
		} else if state == millrace.Blocked {
			best = state
		}
	}
	return best
}

// Trouble says why no link can publish now, or is nil.
func (p Pool) Trouble() error {
	if len(p) == 1 {
		return p[0].Trouble()
	}
	var all []error
	for _, l := range p {
		err := l.Trouble()
		if err == nil {
			return nil
		}
		all = append(all, fmt.Errorf("shard %q: %w", l.Shard, err))
	}
	return errors.Join(all...)
}

// Ended returns why, if every link has ended for good.
func (p Pool) Ended() error {
	for _, l := range p {
		if s, _ := l.snapshot(); !s.ended {
			return nil
		}
	}
	return p.Trouble()
}

// Ready waits until some link is connected.
func (p Pool) Ready(ctx context.Context) error {
	if len(p) == 1 {
		_, err := p[0].Conn(ctx)
		return err
	}
	for p.State() == millrace.Disconnected {
		if err := p.Ended(); err != nil {
			return err
		}
		if !backoff.Sleep(ctx, Look) {
			return withCause(context.Cause(ctx), p.Trouble())
		}
	}
	return nil
}

// Close ends all links at once. When ctx ends it waits for no goodbye.
func (p Pool) Close(ctx context.Context) {
	var closing sync.WaitGroup
	for _, l := range p {
		closing.Go(func() {
			if s, _ := l.snapshot(); s.conn != nil {
				defer context.AfterFunc(ctx, s.conn.Abort)()
			}
			l.Close()
		})
	}
	closing.Wait()
}
