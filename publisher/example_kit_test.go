package publisher_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/ThreeDotsLabs/watermill/pubsub/gochannel"
	"go.opentelemetry.io/otel"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/topology"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// onKit returns a publisher for which the test kit stands in for a broker, and a
// function that ends both and prints what was sent.
func onKit() (pub *publisher.Publisher, show func()) {
	kit := routertest.New()
	pub, err := publisher.New(publisher.Config{Connection: kit.Connection()})
	check(err)
	return pub, func() {
		check(pub.Close())
		kit.Close()
		for _, sent := range kit.Published() {
			fmt.Printf("%s to %q with key %q after %v\n", sent.Message.Payload, sent.Exchange, sent.Key, sent.Delay.Round(time.Minute))
		}
	}
}

func ExamplePublisher_Publish_delayed() {
	pub, show := onKit()
	defer show()
	msg := message.NewMessage(watermill.NewUUID(), []byte("a reminder"))
	delay.Message(msg, delay.For(72*time.Hour))
	check(pub.Publish("mails", msg))
	// Output: a reminder to "" with key "mails" after 72h0m0s
}

func ExamplePublisher_PublishAfter() {
	pub, show := onKit()
	defer show()
	check(pub.PublishAfter(context.Background(), time.Hour, "shop", "cart.abandoned", message.NewMessage(watermill.NewUUID(), []byte("cart-7"))))
	// Output: cart-7 to "shop" with key "cart.abandoned" after 1h0m0s
}

func ExampleEnqueue() {
	pub, show := onKit()
	defer show()
	type resize struct{ Width int }
	check(publisher.Enqueue(context.Background(), pub, "jobs", publisher.Job[resize]{Type: "resize", Body: resize{800}, Priority: topology.High}))
	// Output: {"Width":800} to "" with key "jobs.high" after 0s
}

func ExampleEmit() {
	pub, show := onKit()
	defer show()
	check(publisher.Emit(context.Background(), pub, publisher.Event[int]{Exchange: "prices", Key: "tea.changed", Body: 250}))
	// Output: 250 to "prices" with key "tea.changed" after 0s
}

func ExampleObserve() {
	pubSub := gochannel.NewGoChannel(gochannel.Config{}, watermill.NopLogger{})
	pub, err := publisher.Observe(millrace.Telemetry{TracerProvider: otel.GetTracerProvider()})(pubSub) // or one of your own
	check(err)
	defer pub.Close()
	// The message gets a span named "send orders", whose context travels in its metadata.
	fmt.Println(pub.Publish("orders", message.NewMessage("order-1", nil)))
	// Output: <nil>
}
