package adopt_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestAShutdownLetsHandlersFinishAndPublishThroughASharedPublisher(t *testing.T) {
	s := newService(t)
	gate, pub, out := testrig.NewGate(t), s.publisher(), s.topic+"-out"
	must(t, s.subscriber().SubscribeInitialize(out))
	idle := s.router.AddHandler("idle", s.topic+"-idle", s.subscriber(), out, pub, message.PassthroughHandler)
	s.router.AddHandler("ship", s.topic, s.subscriber(), out, pub, func(msg *message.Message) ([]*message.Message, error) {
		return []*message.Message{msg}, errors.Join(gate.Handle(msg), msg.Context().Err())
	})
	s.run()
	s.send("a", "b")
	gate.Started.Wait(t, 1)
	go s.router.Close()
	testbroker.Eventually(t, "the idle handler to close the publisher", func() bool { return !pub.IsConnected() })
	gate.Open()
	s.stop()
	<-idle.Stopped()
	equal(t, "output", s.node.Depth(t, out), 1)
	left := s.node.Take(t, s.topic, 1)[0]
	equal(t, "left, and never delivered", string(left.Body) == "b" && !left.Redelivered, true)
	equal(t, "more left", s.node.Depth(t, s.topic), 0)
}

func TestAShutdownWaitsForNoRetryAndNoLongerThanTheDrain(t *testing.T) {
	for name, handle := range map[string]message.NoPublishHandlerFunc{
		"a retry":   func(*message.Message) error { return errBoom },
		"a handler": func(msg *message.Message) error { <-msg.Context().Done(); return context.Cause(msg.Context()) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.cfg.Consume.Qos.PrefetchCount, s.config.DrainTimeout = 5, moment
			s.configure = func(c *router.Consumer) { c.Queue.Retry.Delays = topology.FixedDelay(10 * time.Minute) }
			s.start(handle)
			s.send("a", "b", "c")
			s.calls.Wait(t, 1)
			s.node.WaitDepth(t, s.queue(), 0) // a quorum queue takes back first what is on its way at a cancel
			must(t, s.router.Close())
			_ = s.kit().Close() // it may be the one to say what was interrupted
			next := s.replica()
			next.start(succeed)
			same(t, "the next replica's calls", next.calls.Wait(t, 3), "a", "b", "c")
			s.events.WantNone(t, millrace.EventParked)
		})
	}
}

// fleet is the replicas of one service, old and new, whose handler fails at random.
type fleet struct {
	*service
	mu      sync.Mutex
	random  *rand.Rand
	handled map[string]bool
	fixed   bool // "bad" ones succeed too
}

func (f *fleet) handle(msg *message.Message) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch n := f.random.IntN(20); {
	case n == 0:
		panic("oops")
	case n < 4, strings.HasPrefix(msg.UUID, "bad") && !f.fixed:
		return errBoom
	}
	f.handled[msg.UUID] = true
	return nil
}

func (f *fleet) count() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.handled)
}

func (f *fleet) startOld() *message.Router {
	r := message.NewDefaultRouter(nil)
	r.AddNoPublisherHandler("ship", f.topic, f.oldSubscriber(), f.handle)
	testrig.RunWatermill(f.t, r)
	return r
}

func TestOldAndNewReplicasRunSideBySideAndRollBackWithNothingLost(t *testing.T) {
	for name, change := range map[string]func(*wamqp.Config){
		"classic": func(c *wamqp.Config) { c.Queue.Arguments = amqp.Table{"x-queue-type": "classic"} },
		"quorum": func(c *wamqp.Config) { // whose redeliveries the default marshaler cannot read, with or without the kit
			c.Queue.Arguments, c.Marshaler = amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": 1_000_000}, millrace.Marshaler{}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := &fleet{service: newService(t), random: rand.New(rand.NewPCG(1, 2)), handled: map[string]bool{}}
			f.cfg = presets["durable pubsub"](f.node.URL(), "")
			change(&f.cfg)
			ids := testrig.Numbers("", 400)
			for i := 0; i < len(ids); i += 50 {
				ids[i+25] = "bad" + ids[i+25]
			}
			progress := func(n int) { testbroker.Eventually(t, "progress", func() bool { return f.count() >= n }) }
			old := f.startOld()
			f.send(ids...)
			progress(10)

			proxy, replicas := f.node.Proxy(t), []*service{f.replica(), f.replica()}
			for _, s := range replicas {
				s.cfg.Connection.AmqpURI = proxy.URL()
				s.configure = func(c *router.Consumer) { c.Queue.Retry.Delays = topology.FixedDelay(5 * time.Millisecond) }
				s.start(f.handle)
			}
			for _, n := range []int{60, 120} {
				progress(n)
				proxy.Cut()
			}
			progress(180)
			must(t, old.Close())
			progress(260)

			f.startOld()
			for _, s := range replicas {
				s.stop()
			}
			same(t, "queues", f.exists(), "Q", "Q.dlq")
			if !slices.ContainsFunc(replicas, func(s *service) bool { return len(s.events.Of(millrace.EventParked)) > 0 }) {
				t.Error("nothing was parked")
			}
			f.mu.Lock()
			f.fixed = true
			f.mu.Unlock()
			replayAll(t, f.node, f.queue())
			progress(len(ids))
		})
	}
}

func replayAll(t *testing.T, node *testbroker.Node, queue string) {
	t.Helper()
	dead, err := deadletter.New(deadletter.Config{Connection: millrace.Connection{URLs: []string{node.URL()}}, Queue: topology.Queue{Name: queue}})
	must(t, err)
	_, err = dead.Replay(t.Context(), deadletter.Filter{}, deadletter.Pace{})
	must(t, err)
}
