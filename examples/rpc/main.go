// Rpc adds numbers by request and reply, on the queue add_numbers.
//
//	make example NAME=rpc               # makes a call, and exits
//	make example NAME=rpc ARGS=serve    # answers until it is stopped
//
// Any client that sets reply-to and a correlation id can call it, comq's too.
// The queue, and those whose names start with add_numbers, stay on the broker.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology"
)

type pair struct {
	A *float64 `json:"a"`
	B *float64 `json:"b"`
}

func add(_ *message.Message, p pair) (float64, error) {
	if p.A == nil || p.B == nil {
		return 0, millrace.Malformed(errors.New(`both "a" and "b" are needed`))
	}
	return *p.A + *p.B, nil
}

func main() {
	url := os.Getenv("AMQP_URL")
	if url == "" {
		log.Fatal("AMQP_URL is not set: set it to a broker's address, or run `make example NAME=rpc`")
	}
	if len(os.Args) > 2 || len(os.Args) == 2 && os.Args[1] != "serve" {
		log.Fatal("usage: rpc [serve]")
	}
	if err := run(millrace.Connection{URLs: []string{url}}, len(os.Args) == 2); err != nil {
		log.Fatal(err)
	}
}

func run(conn millrace.Connection, serve bool) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	r, err := router.New(router.Config{Connection: conn})
	if err != nil {
		return err
	}
	defer r.Close()
	// Plain, because comq's callers declare the queue too, with no arguments.
	queue := topology.Queue{Name: "add_numbers", Type: topology.Plain}
	if err := rpc.Serve(r, router.Consumer{Queue: queue}, rpc.NewCommand("", add)); err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- r.Run(ctx) }()
	if err := r.Ready(ctx); err != nil {
		return err
	}
	if serve {
		fmt.Println("Answering on", queue.Name)
		return <-ended
	}

	client, err := rpc.NewClient(rpc.ClientConfig{Connection: conn})
	if err != nil {
		return err
	}
	defer client.Close()
	a, b := 1.0, 2.0
	sum, err := rpc.Call[float64](ctx, client, rpc.Target{Queue: queue.Name}, pair{&a, &b})
	if err != nil {
		return err
	}
	fmt.Println("1 + 2 =", sum)
	return nil
}
