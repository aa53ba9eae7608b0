// Package testrig runs routers for tests, on the nodes of package testbroker.
package testrig

import (
	"context"
	"log/slog"
	"strconv"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// Delay is the retry delay of a rig's queue.
const Delay = 50 * time.Millisecond

// Quiet returns a logger that discards everything.
func Quiet() *slog.Logger { return slog.New(slog.DiscardHandler) }

// Rig is one test's queue and router. Change its fields before using them.
type Rig struct {
	T      testing.TB
	Node   *testbroker.Node
	Queue  topology.Queue
	Config router.Config
	Events *Events
}

// New returns a rig on the shared node, and makes the test parallel.
func New(t *testing.T) *Rig {
	t.Helper()
	t.Parallel()
	return On(t, testbroker.Shared(t))
}

// On returns a rig whose queue has a new name, and 3 attempts.
func On(t testing.TB, node *testbroker.Node) *Rig {
	events := &Events{}
	return &Rig{
		T: t, Node: node, Events: events,
		Queue: topology.Queue{Name: testbroker.Name(t), Retry: topology.Retry{Attempts: 3, Delays: topology.FixedDelay(Delay)}},
		Config: router.Config{
			Connection: millrace.Connection{URLs: []string{node.URL()}},
			Logger:     Quiet(), OnEvent: events.Record,
			Ladder: topology.Ladder{Name: testbroker.Name(t)},
		},
	}
}

// Proxy makes the rig connect through a new proxy.
func (r *Rig) Proxy() *testbroker.Proxy {
	proxy := r.Node.Proxy(r.T)
	r.Config.Connection.URLs = []string{proxy.URL()}
	return proxy
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Await receives from c, or fails the test after testbroker.Patience.
func Await[T any](t testing.TB, what string, c <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-c:
	case <-time.After(testbroker.Patience):
		t.Fatalf("gave up waiting for %s", what)
	}
	return value
}

// Declare creates the queue's layout.
func (r *Rig) Declare() {
	r.T.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), testbroker.Patience)
	defer cancel()
	Must(r.T, topology.Declare(ctx, millrace.Connection{URLs: []string{r.Node.URL()}}, r.Queue))
}

// Router returns a router without handlers, which ends with the test.
func (r *Rig) Router() *router.Router {
	r.T.Helper()
	rt, err := router.New(r.Config)
	Must(r.T, err)
	r.T.Cleanup(func() {
		forced, cancel := context.WithCancel(context.Background())
		cancel()
		_ = rt.Shutdown(forced)
	})
	return rt
}

// Publisher returns a publisher to queues, which ends with the test.
func (r *Rig) Publisher() *publisher.Publisher {
	r.T.Helper()
	pub, err := publisher.New(publisher.Config{Connection: r.Config.Connection, Ladder: r.Config.Ladder, Telemetry: r.Config.Telemetry, Logger: r.Config.Logger, CloseTimeout: time.Millisecond})
	Must(r.T, err)
	r.T.Cleanup(func() { _ = pub.Close() })
	return pub
}

// Start runs a router that consumes the rig's queue as c says.
func (r *Rig) Start(c router.Consumer, handle message.NoPublishHandlerFunc) *router.Router {
	r.T.Helper()
	rt := r.Router()
	c.Queue = r.Queue
	Must(r.T, rt.Handle(c, handle))
	r.Run(rt)
	return rt
}

// Run returns once rt is consuming. The channel gets the result of its Run.
func (r *Rig) Run(rt *router.Router) <-chan error {
	r.T.Helper()
	result := make(chan error, 1)
	go func() { result <- rt.Run(context.Background()) }()
	ctx, cancel := context.WithTimeout(context.Background(), testbroker.Patience)
	defer cancel()
	Must(r.T, rt.Ready(ctx))
	return result
}

// Send publishes a message for each text, which is its id and its body.
func (r *Rig) Send(texts ...string) {
	r.T.Helper()
	msgs := make([]amqp.Publishing, len(texts))
	for i, text := range texts {
		msgs[i] = amqp.Publishing{MessageId: text, Body: []byte(text), DeliveryMode: amqp.Persistent}
	}
	r.Publish(msgs...)
}

// Publish sends messages straight to the queue.
func (r *Rig) Publish(msgs ...amqp.Publishing) {
	r.T.Helper()
	r.Node.Publish(r.T, "", r.Queue.Name, msgs...)
}

// Numbers returns "0" to "n-1", each after the prefix.
func Numbers(prefix string, n int) []string {
	texts := make([]string, n)
	for i := range texts {
		texts[i] = prefix + strconv.Itoa(i)
	}
	return texts
}

// DLQ is the name of the dead-letter queue.
func (r *Rig) DLQ() string { return r.Queue.WithDefaults().DeadLetter.Queue }

// DeadLetter waits for a dead letter, and removes it.
func (r *Rig) DeadLetter() (*message.Message, millrace.Failure) {
	r.T.Helper()
	msg, _ := millrace.Marshaler{}.Unmarshal(r.Node.Take(r.T, r.DLQ(), 1)[0])
	failure, _ := millrace.FailureOf(msg)
	return msg, failure
}

// Finish closes rt, and fails the test unless all of the layout's queues are
// empty then, which shows that nothing was left unacked or doubled.
func (r *Rig) Finish(rt *router.Router) {
	r.T.Helper()
	Must(r.T, rt.Close())
	plan, err := r.Queue.Plan()
	Must(r.T, err)
	for _, q := range plan.Queues {
		if n := r.Node.Depth(r.T, q.Name); n != 0 {
			r.T.Errorf("queue %s has %d messages left", q.Name, n)
		}
	}
}
