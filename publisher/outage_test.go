package publisher_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
)

func publishAsync(p *subject, topic string, msgs []*message.Message) (results []*publisher.Result) {
	for _, m := range msgs {
		results = append(results, p.PublishAsync(topic, m))
	}
	return results
}

func wantConfirmed(t *testing.T, results []*publisher.Result) {
	t.Helper()
	for _, r := range results {
		must(t, outcome(t, r))
	}
}

func TestMessagesWaitOutAnOutageAndEachLearnsItsOutcome(t *testing.T) {
	node := testbroker.Shared(t)
	p, proxy, queue := proxied(t, publisher.Config{})
	proxy.Down()
	p.await(t, millrace.EventDisconnected)
	msgs := numbered(50)
	results := publishAsync(p, queue, msgs)
	unroutable := p.PublishAsync("missing", msg("lost"))

	proxy.Up()

	wantConfirmed(t, results)
	wantIs(t, outcome(t, unroutable), publisher.ErrUnroutable)
	wantInOrder(t, drain(t, node, queue), msgs)
}

func TestUnconfirmedMessagesAreSentAgainInOrder(t *testing.T) {
	node := testbroker.Shared(t)
	p, proxy, queue := proxied(t, publisher.Config{})
	proxy.SilenceReplies()
	msgs := numbered(50)
	results := publishAsync(p, queue, msgs)
	unroutable := p.PublishAsync("missing", msg("its return is lost"))
	node.Take(t, queue, len(msgs))

	proxy.Cut()
	proxy.Restore()

	wantConfirmed(t, results)
	wantIs(t, outcome(t, unroutable), publisher.ErrUnroutable)
	wantInOrder(t, drain(t, node, queue), msgs)
}

func TestAMessageWhoseConfirmNeverComesIsUnknownAndNotSentAgain(t *testing.T) {
	node := testbroker.Shared(t)
	p, proxy, queue := proxied(t, publisher.Config{})
	proxy.SilenceReplies()
	ctx, giveUp := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() { done <- p.PublishTo(ctx, "", queue, msg("unknown")) }()
	node.WaitDepth(t, queue, 1)

	giveUp()

	wantIs(t, <-done, publisher.ErrUnknown, context.Canceled)
	proxy.Cut()
	proxy.Restore()
	must(t, p.Publish(queue, msg("next")))
	wantIDs(t, drain(t, node, queue), "unknown", "next")
}

func TestASilentLinkIsGivenUpEvenDuringAStuckWrite(t *testing.T) {
	p, proxy, queue := proxied(t, publisher.Config{Connection: millrace.Connection{Heartbeat: time.Second}})
	proxy.Silence()
	result := p.PublishAsync(queue, sized(stuck))

	p.await(t, millrace.EventDisconnected)
	proxy.Cut()
	proxy.Restore()

	must(t, outcome(t, result))
}

func TestPublishingMovesToTheNextURL(t *testing.T) {
	node := testbroker.Shared(t)
	first, queue := node.Proxy(t), newQueue(t, node, nil)
	p := start(t, node.URL(), publisher.Config{Connection: millrace.Connection{URLs: []string{first.URL()}}})
	must(t, p.Publish(queue, msg("a")))

	first.Down()

	must(t, p.Publish(queue, msg("b")))
	wantIDs(t, drain(t, node, queue), "a", "b")
}

func TestCutLinksUnderLoadLoseNothingAndKeepEachCallersOrder(t *testing.T) {
	const callers, each = 8, 250
	node := testbroker.Shared(t)
	p, proxy, queue := proxied(t, publisher.Config{
		Connection: millrace.Connection{Reconnect: millrace.Reconnect{Backoff: millrace.BackoffImmediate}},
		Buffer:     publisher.Buffer{Messages: 100},
	})
	var running sync.WaitGroup
	for caller := range callers {
		running.Go(func() {
			var routed, returned []*publisher.Result
			for i := range each {
				routed = append(routed, p.PublishAsync(queue, msg(fmt.Sprint(caller, " ", i))))
				if i%5 == 0 {
					returned = append(returned, p.PublishAsync("missing", msg(fmt.Sprint(caller, " ", i))))
				}
				if i == 25*(caller+1) {
					proxy.Cut()
				}
			}
			for want, results := range map[error][]*publisher.Result{nil: routed, publisher.ErrUnroutable: returned} {
				for _, r := range results {
					if err := outcome(t, r); !errors.Is(err, want) {
						t.Errorf("got %v, want %v", err, want)
					}
				}
			}
		})
	}
	running.Wait()

	next := map[string]int{}
	for _, id := range drain(t, node, queue) {
		caller, number, _ := strings.Cut(id, " ")
		switch i, _ := strconv.Atoi(number); {
		case i == next[caller]:
			next[caller]++
		case i > next[caller]:
			t.Fatalf("caller %s: message %d came before %d", caller, i, next[caller])
		}
	}
	for caller := range callers {
		if got := next[strconv.Itoa(caller)]; got != each {
			t.Errorf("caller %d: %d of %d arrived", caller, got, each)
		}
	}
	p.await(t, millrace.EventDisconnected)
}

func TestANamedTLSConnectionComesBackWithRotatedCredentials(t *testing.T) {
	node := testbroker.Private(t, testbroker.WithTLS())
	queue, secure := newQueue(t, node, nil), node.TLS(t)
	node.AddUser(t, "shop", "old")
	node.SetPermissions(t, "shop", "/", testbroker.AllowAll())
	var password atomic.Value
	password.Store("old")
	p := start(t, secure.URL, publisher.Config{Connection: millrace.Connection{
		Name: "shop", TLS: secure.Config(),
		Credentials: func(context.Context) (string, string, error) { return "shop", password.Load().(string), nil },
	}})
	must(t, p.Publish(queue, msg("before")))
	if got := node.Connections(t); !slices.Equal(got, []string{"shop/publisher"}) {
		t.Errorf("the connections are %q", got)
	}

	node.SetPassword(t, "shop", "new")
	node.CloseConnections(t)
	p.await(t, millrace.EventConnectFailed)
	result := p.PublishAsync(queue, msg("after"))
	password.Store("new")

	must(t, outcome(t, result))
	wantIDs(t, drain(t, node, queue), "before", "after")
}

func TestConfirmedMessagesSurviveTheBrokersDeath(t *testing.T) {
	node := testbroker.Private(t)
	queue := newQueue(t, node, quorum())
	p := start(t, node.URL(), publisher.Config{Buffer: publisher.Buffer{MaxAge: 2 * testbroker.Patience}})
	msgs := numbered(300)
	results := publishAsync(p, queue, msgs[:200])
	must(t, outcome(t, results[50]))

	node.Kill(t)
	results = append(results, publishAsync(p, queue, msgs[200:])...)
	node.Restart(t)

	wantConfirmed(t, results)
	wantInOrder(t, drain(t, node, queue), msgs)
}
