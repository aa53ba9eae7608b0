package routertest_test

import (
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
