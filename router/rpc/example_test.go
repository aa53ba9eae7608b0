package rpc_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleServe() {
	kit := routertest.New() // in place of a broker
	defer kit.Close()
	r, err := router.New(router.Config{Connection: kit.Connection()})
	check(err)
	check(rpc.Serve(r, router.Consumer{Queue: topology.Queue{Name: "math"}},
		rpc.NewCommand("double", func(_ *message.Message, n int) (int, error) { return 2 * n, nil })))
	check(kit.Start(r))

	request := message.NewMessage("request-1", []byte("21"))
	request.Metadata.Set(millrace.MetadataType, "double")
	request.Metadata.Set(millrace.MetadataReplyTo, "replies")
	check(kit.Deliver("math", request))
	fmt.Printf("%s\n", kit.Published()[0].Message.Payload)
	// Output: 42
}

func ExampleCall() {
	client, err := rpc.NewClient(rpc.ClientConfig{Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}})
	check(err)
	defer client.Close()

	n, err := rpc.Call[int](context.Background(), client, rpc.Target{Queue: "math", Command: "double"}, 21)
	var failure *rpc.Error
	if errors.As(err, &failure) {
		fmt.Println("the server failed:", failure.Reason, failure.Message)
		return
	}
	fmt.Println(n, err)
}

func ExampleCode() {
	const ErrNotFound = rpc.Code("not_found")

	find := rpc.NewCommand("find", func(_ *message.Message, id int) (string, error) {
		return "", fmt.Errorf("order %d: %w", id, ErrNotFound)
	})

	kit := routertest.New() // in place of a broker
	defer kit.Close()
	r, err := router.New(router.Config{Connection: kit.Connection()})
	check(err)
	check(rpc.Serve(r, router.Consumer{Queue: topology.Queue{Name: "orders"}}, find))
	check(kit.Start(r))

	request := message.NewMessage("request-1", []byte("7"))
	request.Metadata.Set(millrace.MetadataType, "find")
	request.Metadata.Set(millrace.MetadataReplyTo, "replies")
	check(kit.Deliver("orders", request))
	reply := kit.Published()[0].Message.Metadata
	fmt.Printf("%s (%s), %d dead letters\n", reply[rpc.HeaderCode], reply[rpc.HeaderError], len(kit.DeadLetters("orders")))
	// Output: not_found (order 7: not_found), 0 dead letters
}
