package publisher_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

// wantManyExchangesServed publishes to more exchanges than there are channels, in order,
// while other callers declare and delay.
func wantManyExchangesServed(t *testing.T, p *subject, node *testbroker.Node) {
	t.Helper()
	const exchanges, each = 24, 20
	ch, queue, prefix := node.Channel(t), newQueue(t, node, classic()), testbroker.Name(t)
	for i := range exchanges {
		must(t, ch.ExchangeDeclare(fmt.Sprint(prefix, i), "topic", true, false, false, false, nil))
		must(t, ch.QueueBind(queue, "#", fmt.Sprint(prefix, i), false, nil))
	}
	must(t, ch.Close())

	var callers sync.WaitGroup
	errs := make([]error, exchanges+3)
	for i := range exchanges {
		callers.Go(func() {
			var results []*publisher.Result
			for n := range each {
				results = append(results, p.PublishAsync("key", msg(fmt.Sprint(i, " ", n), millrace.MetadataExchange, fmt.Sprint(prefix, i))))
				if n%5 == 0 {
					<-results[n].Done()
				}
			}
			for _, r := range results {
				errs[i] = errors.Join(errs[i], r.Wait(t.Context()))
			}
		})
	}
	callers.Go(func() { errs[exchanges] = p.Declare(t.Context(), topology.Queue{Name: prefix + "declared"}) })
	callers.Go(func() {
		errs[exchanges+1] = publisher.Emit(t.Context(), p.Publisher, publisher.Event[int]{Exchange: prefix + "events"})
	})
	callers.Go(func() {
		errs[exchanges+2] = p.PublishAfter(t.Context(), 100*time.Millisecond, "", queue, msg("delayed 0"))
	})
	callers.Wait()
	must(t, errors.Join(errs...))

	var ids []string
	for _, d := range node.Take(t, queue, max(node.Depth(t, queue), exchanges*each)) {
		ids = append(ids, d.MessageId)
	}
	next := map[string]int{}
	for _, id := range ids {
		var caller string
		var n int
		_, err := fmt.Sscan(id, &caller, &n)
		if must(t, err); n > next[caller] {
			t.Fatalf("exchange %s: message %d came before %d", caller, n, next[caller])
		}
		next[caller] = max(next[caller], n+1)
	}
}

func classic() amqp.Table { return amqp.Table{"x-queue-type": "classic"} }

func TestAnyChannelMaxIsEnough(t *testing.T) {
	node := testbroker.Shared(t)
	for _, limit := range []int{1, 2, 16} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			p := start(t, fmt.Sprint(node.URL(), "?channel_max=", limit), publisher.Config{})
			wantManyExchangesServed(t, p, node)
			wantNoDisconnection(t, p)
		})
	}
}

func TestAQueueThatDoesNotConfirmCannotKeepTheOnlyChannel(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	stuck, other := newQueue(t, node, quorum()), newQueue(t, node, nil)
	p := start(t, node.URL()+"?channel_max=1", publisher.Config{Buffer: publisher.Buffer{MaxAge: forEver}})
	resume := node.SuspendLeader(t, stuck)
	result := p.PublishAsync(stuck, msg("waits"))

	must(t, p.PublishTo(within(t, soon), "", other, msg("passes")))

	resume()
	must(t, outcome(t, result))
}

// limitedUser returns the URL of a new account with these limits, given as JSON.
func limitedUser(t *testing.T, node *testbroker.Node, limits string) (url string, set func(limits string)) {
	t.Helper()
	user := testbroker.Name(t)
	node.AddUser(t, user, "secret")
	node.SetPermissions(t, user, "/", testbroker.AllowAll())
	set = func(limits string) {
		node.Eval(t, nil, `ok = rabbit_auth_backend_internal:set_user_limits(%s, binary_to_list(%s), <<"test">>)`, user, limits)
	}
	set(limits)
	return node.URLFor(user, "secret", "/"), set
}

func awaitLimit(t *testing.T, p *subject, severity millrace.Severity, fix string) {
	t.Helper()
	testbroker.Eventually(t, "a hazard that names "+fix, func() bool {
		return slices.ContainsFunc(p.Hazards(), func(h millrace.Hazard) bool {
			return h.Kind == millrace.HazardLimit && h.Severity == severity && strings.Contains(h.Fix, fix)
		})
	})
}

func wantFewDisconnections(t *testing.T, p *subject) {
	t.Helper()
	if n := p.count(millrace.EventDisconnected); n > 4 {
		t.Errorf("the connection was lost %d times", n)
	}
}

func TestAnAccountsChannelLimitIsLearnedAndNamed(t *testing.T) {
	node := testbroker.Shared(t)
	url, _ := limitedUser(t, node, `{"max-channels": 5}`)
	p := start(t, url, publisher.Config{})

	wantManyExchangesServed(t, p, node)

	awaitLimit(t, p, millrace.SeverityWarning, "max-channels")
	wantFewDisconnections(t, p)
}

func TestANodesChannelLimitIsLearnedAndNamed(t *testing.T) {
	if strings.HasPrefix(testbroker.Shared(t).Version(), "3.") {
		t.Skip("RabbitMQ 3.10 has no such limit")
	}
	node := testbroker.Private(t, testbroker.WithConfig("channel_max_per_node = 10"))
	for range 2 {
		node.Channel(t) // as other programs have
	}
	p := start(t, node.URL(), publisher.Config{})
	var callers sync.WaitGroup
	for i := range 24 {
		callers.Go(func() {
			for range 10 {
				if err := publisher.Emit(t.Context(), p.Publisher, publisher.Event[int]{Exchange: fmt.Sprint("events", i)}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	callers.Wait()

	awaitLimit(t, p, millrace.SeverityWarning, "channel_max_per_node")
	wantFewDisconnections(t, p)
}

func TestAnAccountWithNoRoomIsNamedUntilItHasSome(t *testing.T) {
	node := testbroker.Shared(t)
	t.Run("for a connection", func(t *testing.T) {
		url, set := limitedUser(t, node, `{"max-connections": 0}`)
		p := start(t, url, publisher.Config{})
		awaitLimit(t, p, millrace.SeverityCritical, "max-connections")

		set(`{"max-connections": 1}`)

		p.await(t, millrace.EventHazardGone)
	})
	t.Run("for a channel", func(t *testing.T) {
		url, _ := limitedUser(t, node, `{"max-channels": 1}`)
		other, err := amqp.Dial(url)
		must(t, err)
		defer other.Close()
		ch, err := other.Channel()
		must(t, err)
		queue, p := newQueue(t, node, nil), start(t, url, publisher.Config{Buffer: publisher.Buffer{MaxAge: forEver}})
		testbroker.Eventually(t, "the broker to count the channel", func() bool {
			var count int
			node.Eval(t, &count, `rabbit_channel_tracking:count_tracked_items_in({user, %s})`, userOf(t, url))
			return count == 1
		})
		result := p.PublishAsync(queue, msg("waits"))
		awaitLimit(t, p, millrace.SeverityCritical, "max-channels")

		must(t, ch.Close())

		must(t, outcome(t, result))
		wantFewDisconnections(t, p)
	})
}

func userOf(t *testing.T, url string) string {
	t.Helper()
	uri, err := amqp.ParseURI(url)
	must(t, err)
	return uri.Username
}
