package publisher_test

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
)

// forEver is a MaxAge that no test reaches, so that nothing is freed by expiring.
const forEver = 5 * testbroker.Patience

// soon is far more than a stall may cost others, and far less than the broker's own timeouts.
const soon = 20 * time.Second

// flood has n callers publish one message each. wait checks that all were confirmed.
func flood(t *testing.T, p *subject, exchange, key string, n, size int) (wait func()) {
	var callers sync.WaitGroup
	errs := make([]error, n)
	for i := range n {
		m := sized(size)
		m.UUID = strconv.Itoa(i)
		callers.Go(func() { errs[i] = p.PublishTo(t.Context(), exchange, key, m) })
	}
	t.Cleanup(callers.Wait)
	return func() {
		t.Helper()
		callers.Wait()
		must(t, errors.Join(errs...))
	}
}

// wantServed sends more than the broker's credit for a channel, and expects each message once.
func wantServed(t *testing.T, p *subject, node *testbroker.Node, exchange, key, queue string) {
	t.Helper()
	const callers, each = 10, 50
	ctx, errs := within(t, soon), make([]error, callers)
	var running sync.WaitGroup
	for caller := range callers {
		running.Go(func() {
			for i := 0; i < each && errs[caller] == nil; i++ {
				errs[caller] = p.PublishTo(ctx, exchange, key, msg("healthy"))
			}
		})
	}
	running.Wait()
	must(t, errors.Join(errs...))
	node.WaitDepth(t, queue, callers*each)
}

func bind(t *testing.T, node *testbroker.Node, queue, key, exchange string) {
	t.Helper()
	must(t, node.Channel(t).QueueBind(queue, key, exchange, false, nil))
}

func TestAQueueThatDoesNotConfirmHoldsUpNoOther(t *testing.T) {
	node := testbroker.Shared(t)
	for name, c := range map[string]struct {
		warm         int
		buffer       publisher.Buffer
		floods, size int
	}{
		"that the channel has not met": {floods: 1500},
		"that the channel has met":     {warm: 199, floods: 1500},
		"and holds all the bytes":      {warm: 1, buffer: publisher.Buffer{Bytes: 1 << 20}, floods: 100, size: 64 << 10},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			stuck, other := newQueue(t, node, quorum()), newQueue(t, node, quorum())
			exchange, bound := newExchange(t, node, "#")
			c.buffer.MaxAge = forEver
			p := start(t, node.URL(), publisher.Config{Buffer: c.buffer})
			flood(t, p, "", stuck, c.warm, c.size)()
			resume := node.SuspendLeader(t, stuck)
			wait := flood(t, p, "", stuck, c.floods, c.size)

			wantServed(t, p, node, exchange, "key", bound)
			wantServed(t, p, node, "", other, other)
			must(t, p.Reply(within(t, soon), msg("request", millrace.MetadataReplyTo, other), msg("reply")))

			resume()
			wait()
			node.WaitDepth(t, stuck, c.warm+c.floods)
			wantNoDisconnection(t, p)
		})
	}
}

func TestSeveralQueuesThatDoNotConfirmHoldUpNoOther(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	p := start(t, node.URL(), publisher.Config{Buffer: publisher.Buffer{Messages: 200, MaxAge: forEver}})
	for range 4 {
		stuck := newQueue(t, node, quorum())
		node.SuspendLeader(t, stuck)
		flood(t, p, "", stuck, 300, 0)
	}
	other := newQueue(t, node, quorum())

	wantServed(t, p, node, "", other, other)
}

func TestAKeyThatDoesNotConfirmHoldsUpNoOtherAndKeepsItsOrder(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	exchange, healthy := newExchange(t, node, "healthy")
	stuck := newQueue(t, node, quorum())
	bind(t, node, stuck, "stuck", exchange)
	p := start(t, node.URL(), publisher.Config{Exchange: exchange, Buffer: publisher.Buffer{MaxAge: forEver}})
	resume, msgs := node.SuspendLeader(t, stuck), numbered(1500)
	results := publishAsync(p, "stuck", msgs[:1000])

	wantServed(t, p, node, exchange, "healthy", healthy)

	resume()
	wantConfirmed(t, append(results, publishAsync(p, "stuck", msgs[1000:])...))
	wantInOrder(t, drain(t, node, stuck), msgs)
}

func TestAShortStallKeepsTheOrderBetweenAnExchangesKeys(t *testing.T) {
	node := testbroker.Shared(t)
	exchange, _ := newExchange(t, node, "none")
	queue := newQueue(t, node, quorum())
	bind(t, node, queue, "#", exchange)
	p := start(t, node.URL(), publisher.Config{Exchange: exchange})
	must(t, p.Ready(t.Context()))
	resume, msgs := node.SuspendLeader(t, queue), numbered(30)
	var results []*publisher.Result
	for i, m := range msgs {
		results = append(results, p.PublishAsync(strconv.Itoa(i%3), m))
	}

	time.Sleep(time.Second)
	resume()

	wantConfirmed(t, results)
	wantInOrder(t, drain(t, node, queue), msgs)
}

func TestFailWhenFullFailsOnlyTheQueueThatFilledTheBuffer(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	stuck, other := newQueue(t, node, quorum()), newQueue(t, node, nil)
	p := start(t, node.URL(), publisher.Config{Buffer: publisher.Buffer{Messages: 50, MaxAge: forEver, FailWhenFull: true}})
	resume := node.SuspendLeader(t, stuck)
	results := publishAsync(p, stuck, numbered(50))

	testbroker.Within(t, soon, "the stall to be noticed", func() bool { return p.Publish(other, msg("healthy")) == nil })

	wantIs(t, p.Publish(stuck, msg("one too many")), publisher.ErrBufferFull)
	must(t, p.Publish(other, numbered(100)...))
	resume()
	wantConfirmed(t, results)
}

// Once a channel has carried many keys, they are no longer tried one at a time.
func TestAQueueThatJamsABusyChannelIsSingledOut(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	exchange, healthy := newExchange(t, node, "healthy.*")
	stuck := newQueue(t, node, quorum())
	bind(t, node, stuck, "stuck", exchange)
	p := start(t, node.URL(), publisher.Config{Exchange: exchange, Buffer: publisher.Buffer{MaxAge: forEver}})
	for i := range 100 {
		must(t, p.Publish(fmt.Sprint("healthy.", i), msg("warm-up")))
	}
	resume := node.SuspendLeader(t, stuck)
	jamming := p.PublishAsync("stuck", msg("jams"))

	must(t, p.PublishTo(within(t, soon), exchange, "healthy.1", msg("behind it")))

	resume()
	must(t, outcome(t, jamming))
	if depth := node.Depth(t, healthy); depth < 101 || depth > 102 {
		t.Errorf("the healthy queue has %d messages", depth)
	}
}

// The broker then stops reading the connection. Less credit than its default makes that certain.
func TestAQueueThatStopsUnderLoadHoldsUpNoOther(t *testing.T) {
	node := testbroker.Private(t, testbroker.WithSetting("credit_flow_default_credit", "{50, 25}"))
	stuck := newQueue(t, node, quorum())
	exchange, bound := newExchange(t, node, "#")
	p := start(t, node.URL(), publisher.Config{Buffer: publisher.Buffer{MaxAge: forEver}})
	flood(t, p, "", stuck, 500, 0)()
	var stop atomic.Bool
	var callers sync.WaitGroup
	for range 300 {
		callers.Go(func() {
			for !stop.Load() {
				if err := p.Publish(stuck, msg("load")); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	defer callers.Wait()
	defer stop.Store(true)
	defer node.SuspendLeader(t, stuck)()

	for range 500 {
		must(t, p.PublishTo(within(t, soon), exchange, "key", msg("healthy")))
	}

	if depth := node.Depth(t, bound); depth > 503 {
		t.Errorf("the healthy queue has %d messages", depth)
	}
}

func TestAFullQueueJustAfterConnecting(t *testing.T) {
	node := testbroker.Shared(t)
	for name, sharded := range map[string]bool{"again": false, "to shards": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			exchange, healthy := newExchange(t, node, "#")
			full := newQueue(t, node, amqp.Table{"x-queue-type": "classic", "x-max-length": 0, "x-overflow": "reject-publish"})
			bind(t, node, full, "full", exchange)
			config, proxy := publisher.Config{Exchange: exchange}, node.Proxy(t)
			var p *publisher.Publisher
			if sharded {
				config.Connection.Shards = []millrace.Shard{{Name: "a", URLs: []string{node.URL()}}, {Name: "b", URLs: []string{proxy.URL()}}}
				var err error
				p, err = publisher.New(config)
				must(t, err)
				t.Cleanup(func() { _ = p.Close() })
			} else {
				s := start(t, proxy.URL(), config)
				must(t, s.Publish("warm", msg("warm-up")))
				node.Take(t, healthy, 1)
				proxy.Cut()
				s.await(t, millrace.EventDisconnected)
				p = s.Publisher
			}

			wantIs(t, p.Publish("full", msg("a")), publisher.ErrRefused)

			if copies := node.Depth(t, healthy); copies > 2 {
				t.Errorf("the healthy queue has %d copies", copies)
			}
		})
	}
}

func TestAMessageThatWaitsOutAnElectionHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	exchange, copies := newExchange(t, node, "full")
	full, other := newQueue(t, node, amqp.Table{"x-queue-type": "classic", "x-max-length": 1, "x-overflow": "reject-publish"}), newQueue(t, node, nil)
	bind(t, node, full, "full", exchange)
	bind(t, node, other, "other", exchange)
	proxy := node.Proxy(t)
	p := start(t, proxy.URL(), publisher.Config{Exchange: exchange})
	must(t, p.Publish("full", msg("fills it")))
	proxy.Cut()
	p.await(t, millrace.EventDisconnected)
	wait := flood(t, p, exchange, "full", 1, 0)
	node.WaitDepth(t, copies, 2)

	must(t, p.Publish("other", msg("passes")))

	node.Take(t, full, 1)
	wait()
}
