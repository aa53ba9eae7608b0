package subscriber_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"go.uber.org/goleak"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/subscriber"
	"github.com/millrace-go/millrace/topology"
)

func TestMain(m *testing.M) {
	// Watermill's suite never ends this goroutine of its own.
	testbroker.Main(m, goleak.IgnoreTopFunction("github.com/ThreeDotsLabs/watermill/pubsub/tests.TestReconnect.func2"))
}

var must = testrig.Must

func open(rig *testrig.Rig, config subscriber.Config) *subscriber.Subscriber {
	config.Connection, config.Queues, config.OnEvent = rig.Config.Connection, []topology.Queue{rig.Queue}, rig.Events.Record
	if config.Logger == nil {
		config.Logger = testrig.Quiet()
	}
	sub, err := subscriber.New(config)
	must(rig.T, err)
	rig.T.Cleanup(func() { sub.Close() })
	return sub
}

func subscribe(rig *testrig.Rig, sub *subscriber.Subscriber) <-chan *message.Message {
	messages, err := sub.Subscribe(context.Background(), rig.Queue.Name)
	must(rig.T, err)
	return messages
}

func TestAPlainRouterDrainsWithLiveContextsAndWorkingRetries(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Retry.Delays = topology.FixedDelay(time.Hour)
	stack, err := middleware.Stack(middleware.Config{Queue: rig.Queue, Publisher: rig.Publisher(), Logger: testrig.Quiet()})
	must(t, err)
	r := message.NewDefaultRouter(nil)
	var started testrig.Log[string]
	draining := make(chan struct{})
	r.AddNoPublisherHandler("h", rig.Queue.Name, open(rig, subscriber.Config{Workers: 2}), func(msg *message.Message) error {
		started.Add(msg.UUID)
		if <-draining; msg.UUID == "bad" {
			return errors.New("flaky")
		}
		return msg.Context().Err()
	}).AddMiddleware(stack...)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	result := make(chan error, 1)
	go func() { result <- r.Run(ctx) }()
	testrig.Await(t, "the router", r.Running())
	rig.Send("good", "bad", "prefetched")
	started.Wait(t, 2)
	rig.Node.WaitDepth(t, rig.Queue.Name, 0)

	go r.Close()
	rig.Node.WaitDepth(t, rig.Queue.Name, 1)
	close(draining)
	must(t, testrig.Await(t, "Run", result))
	rig.Node.WaitDepth(t, rig.Queue.RetryQueue(time.Hour), 1)
	if left := rig.Node.Take(t, rig.Queue.Name, 1)[0]; left.MessageId != "prefetched" || rig.Node.Depth(t, rig.Queue.Name) != 0 {
		t.Errorf("%q came again", left.MessageId)
	}
}

func TestANackWaitsAndLetsOthersPass(t *testing.T) {
	rig := testrig.New(t)
	const delay = 20 * time.Millisecond
	messages := subscribe(rig, open(rig, subscriber.Config{Workers: 2, Prefetch: 4, NackDelay: delay}))
	rig.Send("bad", "bad", "good")

	began, good := time.Now(), false
	for nacks := 0; nacks < 50 || !good; { // past the point where they go back to the broker
		msg := testrig.Await(t, "a message", messages)
		if msg.UUID == "good" {
			good = msg.Ack()
		} else if msg.Nack() {
			nacks++
		}
	}
	if took := time.Since(began); took < 24*delay {
		t.Errorf("50 nacks of two messages took only %v", took)
	}
}

func TestAtMostOnceCountsWhatItDrops(t *testing.T) {
	rig := testrig.New(t)
	sub := open(rig, subscriber.Config{AtMostOnce: true})
	messages := subscribe(rig, sub)
	rig.Send("order")
	testrig.Await(t, "a message", messages).Nack()

	dropped := rig.Events.Wait(t, millrace.EventDropped, 1)
	must(t, sub.Close())
	if dropped[0].MessageID != "order" || rig.Node.Depth(t, rig.Queue.Name) != 0 {
		t.Errorf("dropped: %+v", dropped)
	}
}

func TestAQueueThatOthersDeclaredBringsAWarningWithThePolicy(t *testing.T) {
	rig := testrig.New(t)
	rig.Declare()
	rig.Queue.Declare = topology.SideQueuesOnly
	var log bytes.Buffer
	sub := open(rig, subscriber.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	subscribe(rig, sub)
	must(t, sub.Close())
	if !strings.Contains(log.String(), "level=WARN") || !strings.Contains(log.String(), "delivery-limit") {
		t.Errorf("the log: %s", &log)
	}
}

func TestSubscribeWaitsForTheBrokerOnlyUntilItsContextEnds(t *testing.T) {
	rig := testrig.New(t)
	rig.Proxy().Down()
	sub := open(rig, subscriber.Config{})
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := sub.Subscribe(ctx, rig.Queue.Name); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("Subscribe returned %v", err)
	}
	must(t, sub.Close())
	if _, err := sub.Subscribe(t.Context(), rig.Queue.Name); err == nil {
		t.Error("a closed subscriber subscribed")
	}
}

func TestAWrongConfigNamesTheField(t *testing.T) {
	conn := testrig.New(t).Config.Connection
	for want, config := range map[string]subscriber.Config{
		"URLs":         {},
		"Workers":      {Connection: conn, Workers: -1},
		"NackDelay":    {Connection: conn, NackDelay: 5},
		"DrainTimeout": {Connection: conn, DrainTimeout: -1},
		"Name":         {Connection: conn, Queues: []topology.Queue{{}}},
		"twice":        {Connection: conn, Queues: []topology.Queue{{Name: "q"}, {Name: "q"}}},
	} {
		if _, err := subscriber.New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the error should mention %s: %v", want, err)
		}
	}
}
