package routertest_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/topology"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// newService is the code under test. In production it gets a real connection.
func newService(conn millrace.Connection) *router.Router {
	r, err := router.New(router.Config{Connection: conn})
	check(err)
	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "orders"}}, func(msg *message.Message) error {
		if string(msg.Payload) == "out of stock" {
			return errors.New("the warehouse has none")
		}
		return r.Publisher().Publish("invoices", message.NewMessage("invoice-for-"+msg.UUID, nil))
	}))
	return r
}

func Example() {
	kit := routertest.New()
	defer kit.Close()
	check(kit.Start(newService(kit.Connection())))

	check(kit.Deliver("orders", message.NewMessage("order-1", nil), message.NewMessage("order-2", []byte("out of stock"))))
	fmt.Println(kit.Published()[0].Message.UUID)
	fmt.Println(kit.Retries("orders")[0].In)

	check(kit.Advance(time.Hour))
	dead := kit.DeadLetters("orders")[0]
	fmt.Println(dead.Message.UUID, dead.Reason, dead.Attempts)
	// Output:
	// invoice-for-order-1
	// 1s
	// order-2 exhausted 4
}

func ExampleKit_Refuse() {
	kit := routertest.New()
	defer kit.Close()
	check(kit.Start(newService(kit.Connection())))

	kit.Refuse(func(p routertest.Publication) bool { return p.Key == "invoices" })
	check(kit.Deliver("orders", message.NewMessage("order-1", nil)))
	fmt.Println(len(kit.Published()), "published,", len(kit.Retries("orders")), "to retry")
	// Output: 0 published, 1 to retry
}

func Example_batches() {
	kit := routertest.New()
	defer kit.Close()
	r, err := router.New(router.Config{Connection: kit.Connection()})
	check(err)
	check(r.HandleBatch(router.Consumer{Queue: topology.Queue{Name: "rows"}}, router.Batch{Size: 3, Wait: time.Second},
		func(_ context.Context, msgs []*message.Message) error {
			fmt.Println("a batch of", len(msgs))
			return nil
		}))
	check(kit.Start(r))

	check(kit.Deliver("rows", numbered(5)...)) // three fill a batch, and two wait
	fmt.Println("a second passes")
	check(kit.Advance(time.Second))
	// Output:
	// a batch of 3
	// a second passes
	// a batch of 2
}

func Example_rate() {
	kit := routertest.New()
	defer kit.Close()
	r, err := router.New(router.Config{Connection: kit.Connection()})
	check(err)
	sent := 0
	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "mail"}, Rate: &router.Rate{PerSecond: 3, Burst: 2}},
		func(*message.Message) error {
			sent++
			return nil
		}))
	check(kit.Start(r))

	check(kit.Deliver("mail", numbered(10)...))
	fmt.Println(sent, "sent,", len(kit.Queued("mail")), "waiting")
	check(kit.Advance(time.Second))
	fmt.Println(sent, "sent,", len(kit.Queued("mail")), "waiting")
	// Output:
	// 2 sent, 8 waiting
	// 5 sent, 5 waiting
}

func numbered(n int) (msgs []*message.Message) {
	for i := range n {
		msgs = append(msgs, message.NewMessage(fmt.Sprint(i), nil))
	}
	return msgs
}
