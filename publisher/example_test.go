package publisher_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

func Example() {
	conn := millrace.Connection{URLs: []string{brokerURL()}}
	pub, err := publisher.New(publisher.Config{Connection: conn, Exchange: "shop"})
	if err != nil {
		log.Fatal(err)
	}
	defer pub.Close()

	// Optional: the consumer's router declares the same.
	orders := topology.Queue{Name: "orders", Bindings: []topology.Binding{{Exchange: "shop", Key: "order.*"}}}
	if err := pub.Declare(context.Background(), orders); err != nil {
		log.Fatal(err)
	}

	msg := message.NewMessage(watermill.NewUUID(), []byte(`{"order_id":1}`))
	fmt.Println(pub.Publish("order.created", msg))
	fmt.Println(errors.Is(pub.Publish("invoice.sent", msg), publisher.ErrUnroutable))
	// Output:
	// <nil>
	// true
}

func ExampleBatchError() {
	pub, err := publisher.New(publisher.Config{Connection: millrace.Connection{URLs: []string{brokerURL()}}})
	if err != nil {
		log.Fatal(err)
	}
	defer pub.Close()
	if err := pub.Declare(context.Background(), topology.Queue{Name: "mails"}); err != nil {
		log.Fatal(err)
	}

	good, astray := message.NewMessage("good", nil), message.NewMessage("astray", nil)
	astray.Metadata.Set(millrace.MetadataRoutingKey, "misspelt")

	var batch *publisher.BatchError
	if errors.As(pub.Publish("mails", good, astray), &batch) {
		for i, err := range batch.Errors {
			var e *publisher.Error
			if errors.As(err, &e) {
				fmt.Println(i, e.MessageID, e.Key, e.Outcome)
			}
		}
	}
	// Output:
	// 1 astray misspelt publisher: unroutable
}

func ExamplePublisher_PublishAsync() {
	ctx := context.Background()
	pub, err := publisher.New(publisher.Config{Connection: millrace.Connection{URLs: []string{brokerURL()}}})
	if err != nil {
		log.Fatal(err)
	}
	defer pub.Close()
	if err := pub.Declare(ctx, topology.Queue{Name: "mails"}); err != nil {
		log.Fatal(err)
	}

	var results []*publisher.Result
	for range 3 {
		results = append(results, pub.PublishAsync("mails", message.NewMessage(watermill.NewUUID(), nil)))
	}
	for _, result := range results {
		fmt.Println(result.Wait(ctx))
	}
	// Output:
	// <nil>
	// <nil>
	// <nil>
}

// An event may have no listener, but PublishTo always insists on a queue.
func ExamplePublisher_PublishTo() {
	conn := millrace.Connection{URLs: []string{brokerURL()}}
	pub, err := publisher.New(publisher.Config{Connection: conn, Exchange: "amq.topic", AllowUnroutable: true})
	if err != nil {
		log.Fatal(err)
	}
	defer pub.Close()

	msg := message.NewMessage(watermill.NewUUID(), nil)
	fmt.Println(pub.Publish("page.viewed", msg))

	err = pub.PublishTo(context.Background(), "amq.topic", "page.viewed", msg)
	fmt.Println(errors.Is(err, publisher.ErrUnroutable))
	// Output:
	// <nil>
	// true
}

func ExampleBuffer() {
	pub, err := publisher.New(publisher.Config{
		Connection: millrace.Connection{URLs: []string{unresponsiveURL()}},
		Buffer:     publisher.Buffer{Messages: 1, MaxAge: 500 * time.Millisecond, FailWhenFull: true},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer pub.Close()

	first := pub.PublishAsync("mails", message.NewMessage("first", nil))
	err = pub.Publish("mails", message.NewMessage("second", nil))
	fmt.Println("no room for the second:", errors.Is(err, publisher.ErrBufferFull))
	fmt.Println("the first expired:", errors.Is(first.Wait(context.Background()), publisher.ErrExpired))
	// Output:
	// no room for the second: true
	// the first expired: true
}

func ExamplePublisher_Shutdown() {
	pub, err := publisher.New(publisher.Config{Connection: millrace.Connection{URLs: []string{unresponsiveURL()}}})
	if err != nil {
		log.Fatal(err)
	}
	pub.PublishAsync("mails", message.NewMessage(watermill.NewUUID(), nil))

	ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
	defer cancel()
	fmt.Println(pub.Shutdown(ctx))
	// Output:
	// publisher: closed with 1 left (1 never sent, 0 sent but not confirmed): context deadline exceeded: not connected to the broker yet
}
