package middleware_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/ThreeDotsLabs/watermill/pubsub/gochannel"
	"go.opentelemetry.io/otel"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

// printer prints what a *publisher.Publisher would send.
type printer struct{}

func (printer) PublishTo(_ context.Context, exchange, key string, msg *message.Message) error {
	if failure, parked := millrace.FailureOf(msg); parked {
		fmt.Printf("%s to %s, %s: %s\n", msg.UUID, exchange, failure.Reason, failure.Error)
	} else {
		fmt.Printf("%s to %s\n", msg.UUID, key)
	}
	return nil
}

func (p printer) Publish(topic string, msgs ...*message.Message) error {
	return p.PublishTo(context.Background(), "", topic, msgs[0])
}

func (printer) Close() error { return nil }

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func decline(*message.Message) ([]*message.Message, error) { return nil, errors.New("card declined") }

func accept(msg *message.Message) ([]*message.Message, error) {
	fmt.Println("handled", msg.UUID)
	return nil, nil
}

func ExampleStack() {
	pubSub := gochannel.NewGoChannel(gochannel.Config{Persistent: true}, watermill.NopLogger{})
	check(pubSub.Publish("orders", message.NewMessage("order-1", nil)))
	router, err := message.NewRouter(message.RouterConfig{}, watermill.NopLogger{})
	check(err)
	handler := router.AddNoPublisherHandler("charge", "orders", pubSub, func(msg *message.Message) error {
		fmt.Println("attempt", middleware.Attempt(msg))
		return errors.New("card declined")
	})

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	stack, err := middleware.Stack(middleware.Config{
		Queue:     topology.Queue{Name: "orders", Retry: topology.Retry{Attempts: 2, Delays: topology.FixedDelay(0)}},
		Publisher: middleware.Adapt(pubSub),
		Park: middleware.ParkConfig{OnParked: func(msg *message.Message, failure millrace.Failure) {
			fmt.Println("parked", msg.UUID, failure.Reason)
			stop()
		}},
	})
	check(err)
	handler.AddMiddleware(stack...)
	check(router.Run(ctx))
	// Output:
	// attempt 1
	// attempt 2
	// parked order-1 exhausted
}

func ExampleRetryCount() {
	count, err := middleware.RetryCount(middleware.Config{Queue: topology.Queue{Name: "orders"}})
	check(err)
	msg := message.NewMessage("order-1", nil)
	_, err = count(decline)(msg)
	fmt.Println(err, msg.Metadata[millrace.HeaderRetryCount], middleware.Attempt(msg))
	// Output: card declined 1 2
}

func ExampleRetry() {
	retry, err := middleware.Retry(middleware.Config{
		Queue:     topology.Queue{Name: "orders", Retry: topology.Retry{Delays: topology.FixedDelay(5 * time.Second)}},
		Publisher: printer{},
	})
	check(err)
	_, err = retry(decline)(message.NewMessage("order-1", nil))
	check(err)
	// Output: order-1 to orders.retry.5s
}

func ExampleDeadLetter() {
	park, err := middleware.DeadLetter(middleware.Config{Queue: topology.Queue{Name: "orders"}, Publisher: printer{}})
	check(err)
	_, err = park(decline)(message.NewMessage("order-1", nil))
	check(err)
	// Output: order-1 to orders.dlq, exhausted: card declined
}

func ExamplePoisonGuard() {
	guard, err := middleware.PoisonGuard(middleware.Config{
		Queue: topology.Queue{Name: "orders"}, Publisher: printer{},
		Poison: middleware.PoisonConfig{Schema: []byte(`{"required": ["id"]}`)},
	})
	check(err)
	for i, body := range []string{`{"id": 1}`, `null`} {
		_, err = guard(accept)(message.NewMessage(fmt.Sprint("order-", i+1), []byte(body)))
		check(err)
	}
	// Output:
	// handled order-1
	// order-2 to orders.dlq, malformed: the body is null
}

func ExampleDedup() {
	dedup, err := middleware.Dedup(middleware.Config{Dedup: &middleware.DedupConfig{TTL: time.Hour}})
	check(err)
	for _, id := range []string{"order-1", "order-1", "order-2"} {
		_, err = dedup(accept)(message.NewMessage(id, nil))
		check(err)
	}
	// Output:
	// handled order-1
	// handled order-2
}

func ExampleBreaker() {
	breaker, err := middleware.Breaker(middleware.Config{
		Breaker: &middleware.BreakerConfig{Threshold: 1, Recovery: 10 * time.Millisecond},
		OnEvent: func(e millrace.Event) { fmt.Println(e.Kind) },
	})
	check(err)
	for _, handle := range []message.HandlerFunc{decline, accept} {
		_, _ = breaker(handle)(message.NewMessage("order-1", nil))
	}
	// Output:
	// breaker_opened
	// breaker_half_opened
	// handled order-1
	// breaker_closed
}

func ExampleOutput() {
	output, err := middleware.Output(middleware.Config{Output: &middleware.OutputConfig{Publisher: printer{}, Topic: "invoices"}})
	check(err)
	_, err = output(func(*message.Message) ([]*message.Message, error) {
		return []*message.Message{message.NewMessage("invoice-1", nil)}, nil
	})(message.NewMessage("order-1", nil))
	check(err)
	// Output: invoice-1 to invoices
}

func ExampleTimeout() {
	timeout, err := middleware.Timeout(middleware.Config{Timeout: 10 * time.Millisecond})
	check(err)
	_, err = timeout(func(msg *message.Message) ([]*message.Message, error) {
		<-msg.Context().Done()
		return nil, nil // too late to count
	})(message.NewMessage("order-1", nil))
	fmt.Println(errors.Is(err, millrace.ErrTimeout))
	// Output: true
}

func ExampleIsolate() {
	isolate, err := middleware.Isolate(middleware.Config{})
	check(err)
	_, err = isolate(func(*message.Message) ([]*message.Message, error) { panic("no such card") })(message.NewMessage("order-1", nil))
	fmt.Println(err)
	// Output: panic: no such card
}

func ExampleDispatch() {
	say := func(text string) message.NoPublishHandlerFunc {
		return func(*message.Message) error {
			fmt.Println(text)
			return nil
		}
	}
	handle, err := middleware.Dispatch(middleware.Config{}, middleware.DispatchConfig{
		StopOnError: true,
		Routes: []middleware.Route{
			{Name: "email", Topic: "order.*", Handler: say("emailed")},
			{Name: "refund", Topic: "order.cancelled", Handler: say("refunded")},
			{Name: "audit", Topic: "#", Handler: say("audited")},
		},
	})
	check(err)
	msg := message.NewMessage("order-1", nil)
	msg.Metadata[millrace.MetadataRoutingKey] = "order.created"
	check(handle(msg))
	// Output:
	// emailed
	// audited
}

func ExampleObserve() {
	observe, err := middleware.Observe(middleware.Config{
		Queue:     topology.Queue{Name: "orders"},
		Telemetry: millrace.Telemetry{TracerProvider: otel.GetTracerProvider()}, // or one of your own
	})
	check(err)
	// The attempt gets a span named "process orders", with the error as its status.
	_, err = observe(decline)(message.NewMessage("order-1", nil))
	fmt.Println(err)
	// Output: card declined
}

func ExampleRemember() {
	dedup, err := middleware.Dedup(middleware.Config{Dedup: &middleware.DedupConfig{
		OnDuplicate: func(msg *message.Message, result []byte) { fmt.Printf("%s already has %s\n", msg.UUID, result) },
	}})
	check(err)
	handle := dedup(func(msg *message.Message) ([]*message.Message, error) {
		middleware.Remember(msg, []byte("receipt-7"))
		return nil, nil
	})
	for range 2 {
		_, err := handle(message.NewMessage("order-1", nil))
		check(err)
	}
	// Output: order-1 already has receipt-7
}
