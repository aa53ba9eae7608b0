package publisher_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

func TestCloseFlushesFirst(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, quorum())
	p := start(t, node.URL(), publisher.Config{CloseTimeout: testbroker.Patience})
	results := publishAsync(p, queue, numbered(200))

	must(t, p.Close())

	for _, r := range results {
		must(t, r.Wait(ended()))
	}
	node.WaitDepth(t, queue, 200)
}

func TestCloseIsPromptRepeatableAndLeavesNoGoroutine(t *testing.T) {
	type step func(*testing.T, *subject, *testbroker.Proxy, string)
	connect := func(t *testing.T, p *subject, _ *testbroker.Proxy, queue string) { must(t, p.Publish(queue, msg("a"))) }
	for name, c := range map[string]struct {
		before func(*testbroker.Proxy)
		steps  []step
	}{
		"at once":            {},
		"before connecting":  {before: (*testbroker.Proxy).Down},
		"during a handshake": {before: (*testbroker.Proxy).Silence},
		"when connected":     {steps: []step{connect}},
		"in an outage": {steps: []step{connect, func(t *testing.T, p *subject, proxy *testbroker.Proxy, _ string) {
			proxy.Down()
			p.await(t, millrace.EventDisconnected)
		}}},
		"on a silent link": {steps: []step{connect, func(_ *testing.T, _ *subject, proxy *testbroker.Proxy, _ string) {
			proxy.Silence()
		}}},
	} {
		t.Run(name, func(t *testing.T) {
			node := testbroker.Shared(t)
			proxy, queue := node.Proxy(t), newQueue(t, node, nil)
			others := goleak.IgnoreCurrent()
			if c.before != nil {
				c.before(proxy)
			}
			p := start(t, proxy.URL(), publisher.Config{})
			for _, step := range c.steps {
				step(t, p, proxy, queue)
			}

			must(t, promptly(t, p.Close))
			must(t, promptly(t, p.Close))

			proxy.Down() // its goroutines are not the publisher's
			goleak.VerifyNone(t, others)
		})
	}
}

func TestAClosedPublisherRefusesEveryCall(t *testing.T) {
	p := start(t, testbroker.Shared(t).URL(), publisher.Config{})
	must(t, p.Close())

	wantIs(t, p.Ready(t.Context()), publisher.ErrClosed)
	wantIs(t, p.Publish("queue", msg("a")), publisher.ErrClosed)
	wantIs(t, p.PublishAsync("queue", msg("a")).Wait(ended()), publisher.ErrClosed)
	wantIs(t, p.PublishTo(t.Context(), "", "queue", msg("a")), publisher.ErrClosed)
	wantIs(t, p.Declare(t.Context(), topology.Queue{Name: "queue"}), publisher.ErrClosed)
	must(t, p.Flush(t.Context()))
}

func TestShutdownInAnOutageSaysWhatWasLeft(t *testing.T) {
	p, _ := offline(t, publisher.Config{})
	p.await(t, millrace.EventConnectFailed)
	results := publishAsync(p, "queue", numbered(3))
	declared := make(chan error, 1)
	go func() { declared <- p.Declare(t.Context(), topology.Queue{Name: "queue"}) }()

	err := promptly(t, func() error { return p.Shutdown(within(t, short)) })

	wantIs(t, err, context.DeadlineExceeded)
	wantText(t, err, "3 never sent", "connection refused")
	for _, r := range results {
		wantIs(t, r.Wait(ended()), publisher.ErrExpired, publisher.ErrClosed)
	}
	wantIs(t, <-declared, publisher.ErrClosed)
	must(t, p.Close())
}

func TestASecondShutdownForcesTheFirst(t *testing.T) {
	p, _ := offline(t, publisher.Config{})
	p.PublishAsync("queue", msg("a"))
	first := make(chan error, 1)
	go func() { first <- p.Shutdown(t.Context()) }()
	testbroker.Eventually(t, "the first to begin", func() bool {
		return errors.Is(p.PublishTo(ended(), "", "queue", msg("b")), publisher.ErrClosed)
	})

	wantText(t, p.Shutdown(ended()), "1 never sent")

	wantText(t, promptly(t, func() error { return <-first }), "1 never sent")
}

func TestCallersThatRaceWithCloseAreConfirmedOrTurnedAway(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, nil)
	p := start(t, node.URL(), publisher.Config{Buffer: publisher.Buffer{Messages: 20}, CloseTimeout: testbroker.Patience})
	var confirmed atomic.Int64
	var callers sync.WaitGroup
	for range 50 {
		callers.Go(func() {
			for range 1000 {
				if err := p.Publish(queue, msg("a")); err != nil {
					if !errors.Is(err, publisher.ErrClosed) {
						t.Error(err)
					}
					return
				}
				confirmed.Add(1)
			}
		})
	}
	testbroker.Eventually(t, "some traffic", func() bool { return confirmed.Load() > 100 })

	must(t, p.Close())

	callers.Wait()
	node.WaitDepth(t, queue, int(confirmed.Load()))
}
