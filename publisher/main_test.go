package publisher_test

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
)

func TestMain(m *testing.M) {
	if flag.Parse(); testing.Short() {
		_ = flag.Set("test.skip", "^Example") // they need a broker, and cannot skip themselves
	}
	testbroker.Main(m)
}

// subject is a publisher whose events a test can wait for.
type subject struct {
	*publisher.Publisher
	mu     sync.Mutex
	events map[millrace.EventKind]int
}

// start returns a publisher that is closed with the test.
func start(t *testing.T, url string, config publisher.Config) *subject {
	t.Helper()
	s := &subject{events: map[millrace.EventKind]int{}}
	config.Connection.URLs = append(config.Connection.URLs, url)
	config.Logger = slog.New(slog.DiscardHandler)
	config.OnEvent = func(e millrace.Event) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.events[e.Kind]++
	}
	var err error
	s.Publisher, err = publisher.New(config)
	must(t, err)
	t.Cleanup(func() { _ = s.Shutdown(ended()) })
	return s
}

func (s *subject) count(kind millrace.EventKind) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.events[kind]
}

func (s *subject) await(t *testing.T, kind millrace.EventKind) {
	t.Helper()
	testbroker.Eventually(t, "the event "+string(kind), func() bool { return s.count(kind) > 0 })
}

// offline returns a publisher that cannot connect until the proxy is up.
func offline(t *testing.T, config publisher.Config) (*subject, *testbroker.Proxy) {
	t.Helper()
	proxy := testbroker.Shared(t).Proxy(t)
	proxy.Down()
	return start(t, proxy.URL(), config), proxy
}

// proxied returns a publisher with an open channel, and an empty queue.
func proxied(t *testing.T, config publisher.Config) (*subject, *testbroker.Proxy, string) {
	t.Helper()
	node := testbroker.Shared(t)
	proxy, queue := node.Proxy(t), newQueue(t, node, nil)
	p := start(t, proxy.URL(), config)
	warm(t, p, node, queue)
	return p, proxy, queue
}

func warm(t *testing.T, p *subject, node *testbroker.Node, queue string) {
	t.Helper()
	must(t, p.Publish(queue, msg("warm-up")))
	node.Take(t, queue, 1)
}

func newQueue(t testing.TB, node *testbroker.Node, args amqp.Table) string {
	t.Helper()
	name := testbroker.Name(t)
	_, err := node.Channel(t).QueueDeclare(name, true, false, false, false, args)
	must(t, err)
	return name
}

func quorum() amqp.Table { return amqp.Table{"x-queue-type": "quorum"} }

// newExchange returns a topic exchange and a queue that is bound to it by key.
func newExchange(t *testing.T, node *testbroker.Node, key string) (exchange, queue string) {
	t.Helper()
	exchange, queue = testbroker.Name(t), newQueue(t, node, nil)
	ch := node.Channel(t)
	must(t, ch.ExchangeDeclare(exchange, "topic", true, false, false, false, nil))
	must(t, ch.QueueBind(queue, key, exchange, false, nil))
	return exchange, queue
}

// msg has the text as its id and payload, and pairs of metadata.
func msg(text string, metadata ...string) *message.Message {
	m := message.NewMessage(text, []byte(text))
	for i := 0; i < len(metadata); i += 2 {
		m.Metadata.Set(metadata[i], metadata[i+1])
	}
	return m
}

func numbered(n int) []*message.Message {
	msgs := make([]*message.Message, n)
	for i := range msgs {
		msgs[i] = msg(strconv.Itoa(i))
	}
	return msgs
}

func sized(bytes int) *message.Message { return message.NewMessage("sized", make([]byte, bytes)) }

func ended() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// short is a deadline that a test means to reach.
const short = 200 * time.Millisecond

// promptly fails if call takes so long that it must have waited for something
// other than its deadline.
func promptly(t *testing.T, call func() error) error {
	t.Helper()
	done := make(chan error, 1)
	go func() { done <- call() }()
	select {
	case err := <-done:
		return err
	case <-time.After(4 * time.Second):
		t.Fatal("the call is still waiting")
		return nil
	}
}

func outcome(t *testing.T, r *publisher.Result) error {
	t.Helper()
	return r.Wait(within(t, testbroker.Patience))
}

// outcomes returns each message's outcome from the error of a Publish.
func outcomes(t *testing.T, err error) []error {
	t.Helper()
	batch, ok := errtype.As[*publisher.BatchError](err)
	if !ok {
		t.Fatalf("got %v, want a BatchError", err)
	}
	return batch.Errors
}

// drain empties a queue and returns the message ids, in order.
func drain(t *testing.T, node *testbroker.Node, queue string) (ids []string) {
	t.Helper()
	for _, d := range node.Take(t, queue, node.Depth(t, queue)) {
		ids = append(ids, d.MessageId)
	}
	return ids
}

func wantIDs(t *testing.T, got []string, want ...string) {
	t.Helper()
	if g, w := strings.Join(got, " "), strings.Join(want, " "); g != w {
		t.Fatalf("the queue held %q, want %q", g, w)
	}
}

// wantInOrder checks that the first copies of the ids are those of msgs, in order.
func wantInOrder(t *testing.T, ids []string, msgs []*message.Message) {
	t.Helper()
	var got, want []string
	seen := map[string]bool{}
	for _, id := range ids {
		if !seen[id] {
			seen[id] = true
			got = append(got, id)
		}
	}
	for _, m := range msgs {
		want = append(want, m.UUID)
	}
	wantIDs(t, got, want...)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantIs(t *testing.T, err error, targets ...error) {
	t.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			t.Fatalf("got %v, want %v", err, target)
		}
	}
}

func wantText(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got %v, want it to say %q", err, part)
		}
	}
}
