package consume

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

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
	link            *link.Link
	consumers       []*Consumer
	paused, stopped bool
}

// NewGroup needs a valid connection.
func NewGroup(connection millrace.Connection, r report.Reporter) *Group {
	return &Group{connection: connection, report: r}
}

// Open declares the consumer's topology, waiting for a broker that is down until
// ctx ends. The consumer takes no message before [Consumer.Begin]. Messages get
// ctx's values. The config must have been checked.
func (g *Group) Open(ctx context.Context, config Config) (*Consumer, error) {
	c, err := newConsumer(ctx, config, g.report)
	if err != nil {
		return nil, err
	}
	if !g.add(c) {
		return nil, ErrStopped
	}
	defer context.AfterFunc(ctx, c.Stop)()
	go c.run()
	if err := <-c.started; err != nil {
		<-c.done
		return nil, err
	}
	return c, nil
}

func (g *Group) add(c *Consumer) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.stopped {
		return false
	}
	if g.link == nil {
		g.link = link.Open(g.connection, "consumer", g.report)
	}
	c.link, c.handling = g.link, &g.handling
	c.mail.paused.Store(g.paused)
	g.consumers = append(slices.DeleteFunc(g.consumers, (*Consumer).finished), c)
	return true
}

// SetPaused stops or restarts the intake of all consumers, later ones included.
func (g *Group) SetPaused(paused bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.paused = paused
	for _, c := range g.consumers {
		c.mail.paused.Store(paused)
		c.mail.ring()
	}
}

// Stop ends the intake for good. Running handlers finish and are acked.
func (g *Group) Stop() {
	consumers, _ := g.stop()
	for _, c := range consumers {
		c.Stop()
	}
}

func (g *Group) stop() ([]*Consumer, *link.Link) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stopped = true
	return slices.Clone(g.consumers), g.link
}

// Shutdown stops the intake, waits for running handlers until ctx ends, and
// closes the connection. The error is a [*millrace.DrainError].
func (g *Group) Shutdown(ctx context.Context) error {
	g.Stop()
	consumers, l := g.stop()
	defer context.AfterFunc(ctx, func() {
		for _, c := range consumers {
			c.Abort()
		}
	})()
	unfinished := map[string]int{}
	for _, c := range consumers {
		if <-c.done; c.unfinished > 0 {
			unfinished[c.source] += c.unfinished
		}
	}
	if l != nil {
		l.Close()
	}
	if len(unfinished) > 0 {
		return &millrace.DrainError{Unfinished: unfinished}
	}
	return nil
}

// DrainWhen stops the consumer when ctx ends, and aborts it after the timeout.
// It returns when the consumer is done.
func (c *Consumer) DrainWhen(ctx context.Context, timeout time.Duration) {
	select {
	case <-c.done:
		return
	case <-ctx.Done():
	}
	c.Stop()
	defer time.AfterFunc(timeout, c.Abort).Stop()
	<-c.done
}
