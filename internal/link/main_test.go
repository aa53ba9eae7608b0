package link_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

// watched is a link with a record of all that it reports.
type watched struct {
	*link.Link
	t *testing.T

	mu     sync.Mutex
	events []millrace.Event
	seen   int // events that await has passed
	log    strings.Builder
}

func open(t *testing.T, c millrace.Connection) *watched {
	t.Helper()
	must(t, c.Validate())
	w := &watched{t: t}
	w.Link = link.Open(c, "test", report.Reporter{
		Logger: slog.New(slog.NewTextHandler(w, nil)),
		OnEvent: func(e millrace.Event) {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.events = append(w.events, e)
			fmt.Fprintf(&w.log, "%+v\n", e)
		},
	})
	t.Cleanup(w.Close)
	return w
}

func to(urls ...string) millrace.Connection { return millrace.Connection{URLs: urls} }

func (w *watched) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.log.Write(p)
}

// await returns the next event of a kind, passing over any others.
func (w *watched) await(kind millrace.EventKind) (event millrace.Event) {
	w.t.Helper()
	testbroker.Eventually(w.t, "the event "+string(kind), func() bool {
		w.mu.Lock()
		defer w.mu.Unlock()
		i := slices.IndexFunc(w.events[w.seen:], func(e millrace.Event) bool { return e.Kind == kind })
		if i >= 0 {
			event = w.events[w.seen+i]
			w.seen += i + 1
		}
		return i >= 0
	})
	return event
}

func (w *watched) conn() *link.Conn {
	w.t.Helper()
	conn, err := w.Conn(patient(w.t))
	must(w.t, err)
	return conn
}

func (w *watched) channel() *amqp.Channel {
	w.t.Helper()
	ch, err := w.conn().Channel()
	must(w.t, err)
	return ch
}

func (w *watched) refusal() error {
	w.t.Helper()
	ctx := patient(w.t)
	_, err := w.Conn(ctx)
	if err == nil || ctx.Err() != nil {
		w.t.Fatalf("want a refusal, got %v", err)
	}
	return err
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	t.Cleanup(cancel)
	return ctx
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mentions(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

func within(t *testing.T, limit time.Duration, what string, work func()) {
	t.Helper()
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	select {
	case <-done:
	case <-time.After(limit):
		t.Fatalf("%s took more than %v", what, limit)
	}
}

// queue declares a classic queue, which passes headers on byte for byte.
func queue(t *testing.T, node *testbroker.Node, args amqp.Table) string {
	t.Helper()
	q, err := node.Channel(t).QueueDeclare(testbroker.Name(t), true, false, false, false, args)
	must(t, err)
	return q.Name
}

func receive(t *testing.T, ch *amqp.Channel, queue string) amqp.Delivery {
	t.Helper()
	deliveries, err := ch.Consume(queue, "", true, false, false, false, nil)
	must(t, err)
	select {
	case d, ok := <-deliveries:
		if !ok {
			t.Fatal("the connection closed instead of delivering")
		}
		return d
	case <-patient(t).Done():
		t.Fatal("no delivery")
		return amqp.Delivery{}
	}
}
