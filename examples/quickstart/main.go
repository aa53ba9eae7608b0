// Quickstart sends one order, fails it once, handles its retry and exits.
//
//	make example NAME=quickstart
//
// Its queues, whose names start with millrace-quickstart, stay on the broker.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func main() {
	url := os.Getenv("AMQP_URL")
	if url == "" {
		log.Fatal("AMQP_URL is not set: set it to a broker's address, or run `make example NAME=quickstart`")
	}
	if err := run(url); err != nil {
		log.Fatal(err)
	}
}

func run(url string) error {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{url}}})
	if err != nil {
		return err
	}
	defer r.Close()

	queue := topology.Queue{Name: "millrace-quickstart"} // 4 attempts, 1 s, 10 s and 60 s apart
	err = r.Handle(router.Consumer{Queue: queue}, func(msg *message.Message) error {
		if middleware.Attempt(msg) == 1 {
			return errors.New("the warehouse is busy") // retried; millrace.Permanent(err) parks at once
		}
		fmt.Printf("handled %s on attempt %d\n", msg.Payload, middleware.Attempt(msg))
		stop() // a service would keep running
		return nil
	})
	if err != nil {
		return err
	}

	pub := r.Publisher()
	if err := pub.Declare(ctx, queue); err != nil { // Run would too, but the order is sent first
		return err
	}
	order := message.NewMessage(watermill.NewUUID(), []byte(`{"order_id":1}`))
	if err := pub.Publish(queue.Name, order); err != nil { // nil means confirmed and routed
		return err
	}
	return r.Run(ctx) // until ctx ends; then it lets running handlers finish
}
