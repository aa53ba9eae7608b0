package subscriber_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/router/subscriber"
	"github.com/millrace-go/millrace/topology"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	kit := routertest.New() // in place of a broker
	defer kit.Close()
	orders := topology.Queue{Name: "orders"}
	pub, err := publisher.New(publisher.Config{Connection: kit.Connection()})
	check(err)
	defer pub.Close()
	sub, err := subscriber.New(subscriber.Config{Connection: kit.Connection(), Queues: []topology.Queue{orders}, Workers: 16, Publisher: pub})
	check(err)
	defer sub.Close()
	stack, err := middleware.Stack(middleware.Config{Queue: orders, Publisher: pub})
	check(err)

	own, err := message.NewRouter(message.RouterConfig{CloseTimeout: time.Minute}, watermill.NopLogger{})
	check(err)
	own.AddNoPublisherHandler("ship", orders.Name, sub, func(msg *message.Message) error {
		fmt.Println("shipping", msg.UUID)
		return nil
	}).AddMiddleware(stack...)
	ended := make(chan error)
	go func() { ended <- own.Run(context.Background()) }()
	<-own.Running()

	check(kit.Deliver("orders", message.NewMessage("order-1", nil)))
	check(errors.Join(own.Close(), <-ended))
	// Output: shipping order-1
}
