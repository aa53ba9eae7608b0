package consume

import (
	"context"
	"sync"
	"time"
)

// process is shared by every consumer, because a crash is.
var process gate

// gate lets one message run while no other does. It is a readers-writer lock
// whose every wait can be given up.
type gate struct {
	mu      sync.Mutex
	running int
	lifted  chan struct{} // not nil while someone is or wants to be alone
	quiet   chan struct{} // closed when running falls to zero
}

// enter reports false if ctx ended while another message was alone.
func (g *gate) enter(ctx context.Context) bool {
	return g.whenOpen(ctx, func() { g.running++ })
}

func (g *gate) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.running--; g.running == 0 && g.quiet != nil {
		close(g.quiet)
		g.quiet = nil
	}
}

// isolate keeps others out, and waits up to limit for those that are in. If
// they are slower it returns nil, unless anyway is set. The isolation lasts
// until end is called, and at most span: the lone message may need another.
func (g *gate) isolate(ctx context.Context, limit, span time.Duration, anyway bool) (end func()) {
	lifted, quiet := make(chan struct{}), make(chan struct{})
	claimed := g.whenOpen(ctx, func() {
		g.lifted, g.quiet = lifted, quiet
		if g.running == 0 {
			close(quiet)
			g.quiet = nil
		}
	})
	if !claimed {
		return nil
	}
	lift := sync.OnceFunc(func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.lifted, g.quiet = nil, nil
		close(lifted)
	})
	select {
	case <-quiet:
	case <-ctx.Done():
	case <-time.After(limit):
		if !anyway {
			lift()
			return nil
		}
	}
	timer := time.AfterFunc(span, lift)
	return func() {
		timer.Stop()
		lift()
	}
}

func (g *gate) whenOpen(ctx context.Context, locked func()) bool {
	for {
		g.mu.Lock()
		lifted := g.lifted
		if lifted == nil {
			locked()
			g.mu.Unlock()
			return true
		}
		g.mu.Unlock()
		select {
		case <-lifted:
		case <-ctx.Done():
			return false
		}
	}
}
