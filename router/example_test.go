package router_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/topology"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// onKit returns a router for which the test kit stands in for a broker.
func onKit() (*router.Router, *routertest.Kit) {
	kit := routertest.New()
	r, err := router.New(router.Config{Connection: kit.Connection(), Logger: slog.New(slog.DiscardHandler)})
	check(err)
	return r, kit
}

func Example() {
	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}})
	check(err)
	check(r.Handle(router.Consumer{
		Queue:   topology.Queue{Name: "orders", Bindings: []topology.Binding{{Exchange: "shop", Key: "order.*"}}},
		Workers: 16,
	}, func(msg *message.Message) error {
		fmt.Println("got", msg.UUID)
		return nil
	}))

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	check(r.Run(ctx)) // after the signal, running handlers finish
}

func ExampleRouter_Handle() {
	r, kit := onKit()
	defer kit.Close()
	check(r.Handle(router.Consumer{
		Queue: topology.Queue{Name: "orders", Retry: topology.Retry{Attempts: 2}},
		DeadLetters: func(msg *message.Message) error {
			failure, _ := millrace.FailureOf(msg)
			fmt.Println("gave up:", failure.Error)
			return nil
		},
	}, func(msg *message.Message) error {
		fmt.Println("attempt", middleware.Attempt(msg))
		return errors.New("the warehouse is busy")
	}))

	check(kit.Start(r))
	check(kit.Deliver("orders", message.NewMessage("order-1", nil)))
	check(kit.Advance(time.Second))
	// Output:
	// attempt 1
	// attempt 2
	// gave up: the warehouse is busy
}

func ExampleRouter_Handle_retryTiming() {
	r, kit := onKit()
	defer kit.Close()
	verdicts := []error{millrace.Snooze(time.Hour), millrace.RetryAfter(errors.New("429"), time.Minute), errors.New("500"), nil}
	check(r.Handle(router.Consumer{
		Queue:      topology.Queue{Name: "exports"},
		RetryDelay: func(attempt int, _ error) time.Duration { return time.Duration(attempt) * 7 * time.Second },
	}, func(*message.Message) (verdict error) {
		verdict, verdicts = verdicts[0], verdicts[1:]
		return verdict
	}))

	check(kit.Start(r))
	check(kit.Deliver("exports", message.NewMessage("export-1", nil)))
	check(kit.Advance(2 * time.Hour))
	for _, e := range kit.Events(millrace.EventRetried) {
		fmt.Println("attempt", e.Attempt, "waits", e.Duration)
	}
	// Output:
	// attempt 1 waits 1h0m0s
	// attempt 1 waits 1m0s
	// attempt 2 waits 14s
}

func ExampleTyped() {
	r, kit := onKit()
	defer kit.Close()
	type order struct{ Cents int }
	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "orders"}}, router.Typed(func(_ *message.Message, o order) error {
		fmt.Println("charging", o.Cents)
		return nil
	})))

	check(kit.Start(r))
	check(kit.Deliver("orders", message.NewMessage("a", []byte(`{"cents":250}`)), message.NewMessage("b", []byte(`{"cents":"many"}`))))
	fmt.Println(kit.DeadLetters("orders")[0].Reason)
	// Output:
	// charging 250
	// malformed
}

func ExampleRouter_HandleWithOutput() {
	r, kit := onKit()
	defer kit.Close()
	check(r.HandleWithOutput(router.Consumer{Queue: topology.Queue{Name: "orders"}}, middleware.OutputConfig{Topic: "invoices"},
		func(msg *message.Message) ([]*message.Message, error) {
			return []*message.Message{message.NewMessage("invoice-for-"+msg.UUID, nil)}, nil
		}))

	check(kit.Start(r))
	check(kit.Deliver("orders", message.NewMessage("order-1", nil)))
	sent := kit.Published()[0]
	fmt.Println(sent.Message.UUID, "to", sent.Key)
	// Output: invoice-for-order-1 to invoices
}

func ExampleRouter_HandleJobs() {
	r, kit := onKit()
	defer kit.Close()
	check(r.HandleJobs(router.Consumer{Queue: topology.Queue{Name: "jobs", Priorities: true}},
		router.JobType{Type: "mail", Attempts: 10, Handler: router.Typed(func(_ *message.Message, subject string) error {
			fmt.Println("mailing", subject)
			return nil
		})}))

	check(kit.Start(r))
	for _, job := range []publisher.Job[string]{
		{Type: "mail", Body: "a reminder", Delay: 24 * time.Hour},
		{Type: "mail", Body: "the newsletter", Priority: topology.Low},
		{Type: "mail", Body: "a password reset", Priority: topology.Critical},
	} {
		check(publisher.Enqueue(context.Background(), r.Publisher(), "jobs", job))
	}
	check(kit.Advance(24 * time.Hour))
	// Output:
	// mailing a password reset
	// mailing the newsletter
	// mailing a reminder
}

func ExampleRouter_Listen() {
	r, kit := onKit()
	defer kit.Close()
	say := func(what string) message.NoPublishHandlerFunc {
		return func(msg *message.Message) error {
			fmt.Printf("%s %s\n", what, msg.Payload)
			return nil
		}
	}
	// One member of the group gets each event, and every process's listener does.
	check(r.Handle(router.Consumer{Queue: topology.Group("prices", "audit")}, say("recording")))
	check(r.Listen(router.Consumer{Queue: topology.Queue{Name: "cache", Bindings: []topology.Binding{{Exchange: "prices", Kind: topology.Fanout}}}}, say("caching")))

	check(kit.Start(r))
	check(publisher.Emit(context.Background(), r.Publisher(), publisher.Event[int]{Exchange: "prices", Body: 250}))
	check(kit.Advance(0))
	// Output:
	// recording 250
	// caching 250
}

func ExampleSettle() {
	r, kit := onKit()
	defer kit.Close()
	var batch []*message.Message
	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "rows"}, Ack: router.AckManual, Workers: 1}, func(msg *message.Message) error {
		if batch = append(batch, msg); len(batch) == 2 {
			fmt.Println("inserting", batch[0].UUID, "and", batch[1].UUID)
			for _, done := range batch {
				router.Settle(done, nil)
			}
			batch = nil
		}
		return nil
	}))

	check(kit.Start(r))
	check(kit.Deliver("rows", message.NewMessage("a", nil), message.NewMessage("b", nil)))
	// Output: inserting a and b
}

func ExampleRouter_Pause() {
	r, kit := onKit()
	defer kit.Close()
	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "orders"}}, func(*message.Message) error { return nil }))
	check(kit.Start(r))

	r.Pause()
	check(kit.Deliver("orders", message.NewMessage("order-1", nil)))
	fmt.Println(r.Status().Consumers[0].State, len(kit.Queued("orders")))
	r.Resume()
	check(kit.Advance(0))
	fmt.Println(r.Status().Consumers[0].State, len(kit.Queued("orders")))
	// Output:
	// paused 1
	// consuming 0
}

func ExampleRouter_Shutdown() {
	r, kit := onKit()
	defer kit.Close()
	neverSettles := func(*message.Message) error { return nil }
	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "orders"}, Ack: router.AckManual}, neverSettles))
	check(kit.Start(r))
	check(kit.Deliver("orders", message.NewMessage("order-1", nil)))

	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Millisecond)
	defer cancel()
	var left *millrace.DrainError
	if errors.As(r.Shutdown(ctx), &left) {
		fmt.Println("handed back:", left.Unfinished)
	}
	// Output: handed back: map[orders:1]
}

func ExampleRouter_Watermill() {
	r, kit := onKit()
	defer kit.Close()
	r.Watermill().AddMiddleware(func(next message.HandlerFunc) message.HandlerFunc {
		return func(msg *message.Message) ([]*message.Message, error) {
			if msg.Metadata["tenant"] == "" {
				return nil, millrace.Permanent(errors.New("no tenant"))
			}
			return next(msg)
		}
	})
	r.OnEvent(func(e millrace.Event) { fmt.Println(e.Kind, e.Err) })
	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "orders"}}, func(*message.Message) error { return nil }))

	check(kit.Start(r))
	check(kit.Deliver("orders", message.NewMessage("order-1", nil)))
	// Output:
	// parked no tenant
	// processed no tenant
}
