package millrace_test

import (
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
)

func ExampleConnection() {
	conn := millrace.Connection{
		URLs:      []string{"amqps://shop:secret@rabbit-1/", "amqps://shop:secret@rabbit-2/"},
		Name:      "checkout",
		Reconnect: millrace.Reconnect{Backoff: millrace.BackoffLinear, Max: 3 * time.Second},
	}
	fmt.Println(conn.Validate())
	fmt.Println(conn)
	// Output:
	// <nil>
	// amqps://shop:xxxxx@rabbit-1/, amqps://shop:xxxxx@rabbit-2/
}

func ExampleMarshaler_Unmarshal() {
	msg, _ := millrace.Marshaler{}.Unmarshal(amqp.Delivery{
		MessageId:  "order-1",
		RoutingKey: "order.created",
		Headers:    amqp.Table{"version": int32(2), "tags": []any{"gift", true}},
	})
	fmt.Println(msg.UUID, msg.Metadata.Get(millrace.MetadataRoutingKey))
	fmt.Println(msg.Metadata.Get("version"), msg.Metadata.Get("tags"))

	again, _ := millrace.Marshaler{}.Marshal(msg)
	fmt.Printf("%T\n", again.Headers["version"])
	// Output:
	// order-1 order.created
	// 2 ["gift",true]
	// int32
}

func ExampleMarshaler_Marshal() {
	msg := message.NewMessage("order-1", []byte(`{"total":12}`))
	msg.Metadata.Set(millrace.MetadataContentType, "application/json")
	msg.Metadata.Set(millrace.MetadataPriority, "5")
	msg.Metadata.Set("tenant", "north")

	p, err := millrace.Marshaler{}.Marshal(msg)
	fmt.Println(p.MessageId, p.ContentType, p.Priority, p.Headers["tenant"], err)
	// Output: order-1 application/json 5 north <nil>
}

func ExampleMarshaler_Destination() {
	msg := message.NewMessage("order-1", nil)
	msg.Metadata.Set(millrace.MetadataExchange, "audit")
	fmt.Println(millrace.Marshaler{}.Destination(msg, "shop", "order.created"))
	// Output: audit order.created
}

func ExamplePermanent() {
	err := fmt.Errorf("charging: %w", millrace.Permanent(errors.New("the card has expired")))
	fmt.Println(millrace.IsPermanent(err), err)
	// Output: true charging: the card has expired
}

func ExampleCategorize() {
	err := errors.New("the account is closed")
	fmt.Println(millrace.CategoryOf(err))
	fmt.Println(millrace.CategoryOf(millrace.Categorize(err, millrace.CategoryBusiness)))
	fmt.Println(millrace.CategoryOf(millrace.Malformed(err)))
	// Output:
	// unknown
	// business
	// data
}

func ExampleFailureOf() {
	deadLetter := message.NewMessage("order-1", nil)
	deadLetter.Metadata = message.Metadata{
		millrace.HeaderWorkQueue:       "orders",
		millrace.HeaderFailureReason:   "exhausted",
		millrace.HeaderFailureAttempts: "4",
		millrace.HeaderFailureError:    "the database is down",
	}
	if f, ok := millrace.FailureOf(deadLetter); ok {
		fmt.Printf("%s: %s after %d attempts: %s\n", f.Queue, f.Reason, f.Attempts, f.Error)
	}
	// Output: orders: exhausted after 4 attempts: the database is down
}

func ExampleWatermillLogger() {
	existing := watermill.NewCaptureLogger()
	millrace.WatermillLogger(existing).Info("connected", "address", "rabbit-1:5672")

	entry := existing.Captured()[watermill.InfoLogLevel][0]
	fmt.Println(entry.Msg, entry.Fields)
	// Output: connected map[address:rabbit-1:5672]
}

func ExampleShard() {
	conn := millrace.Connection{Shards: []millrace.Shard{
		{Name: "a", URLs: []string{"amqp://app:secret@rabbit-a/"}},
		{Name: "b", URLs: []string{"amqp://app:secret@rabbit-b/"}},
	}}
	fmt.Println(conn, conn.Validate())
	// Output: a: amqp://app:xxxxx@rabbit-a/, b: amqp://app:xxxxx@rabbit-b/ <nil>
}
