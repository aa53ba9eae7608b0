package millrace_test

import (
	"fmt"
	"maps"
	"testing"
	"time"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
)

func TestCopiedMetadataPassesOnOnlyWhatIsTrueOfTheNewMessage(t *testing.T) {
	const zipped = "\x1f\x8bzipped"
	request := amqp.Delivery{
		MessageId: "old", Body: []byte(zipped), ContentType: "application/msgpack", ContentEncoding: "gzip", Type: "Order", ReplyTo: "caller",
		AppId: "shop", Timestamp: time.Unix(1, 0), CorrelationId: "c", Priority: 3, Headers: amqp.Table{"x-rpc-deadline": "soon"},
	}
	plainJSON := amqp.Delivery{MessageId: "old", Body: []byte("{}"), ContentType: "application/json"}
	for name, c := range map[string]struct {
		arrived  amqp.Delivery
		id, body string
		change   func(message.Metadata)
		want     string // content type, encoding, type, reply-to, app id, whether it has a timestamp and a deadline
	}{
		"a new body":                  {request, "new", `{"a":1}`, nil, "|||| false false"},
		"the same body":               {request, "new", zipped, nil, "application/msgpack|gzip|Order|| false false"},
		"the same message":            {request, "old", zipped, nil, "application/msgpack|gzip|Order|caller|shop true true"},
		"the same UUID, changed":      {request, "old", zipped + "!", nil, "application/msgpack|gzip|Order|caller|shop true true"},
		"the same UUID, another form": {request, "old", `{"a":1}`, nil, "||Order|caller|shop true true"},
		"JSON for JSON":               {plainJSON, "new", `{"a":1}`, nil, "application/json|||| false false"},
		"text for JSON":               {plainJSON, "new", "text", nil, "|||| false false"},
		"what the application sets": {request, "new", "text", func(md message.Metadata) {
			md[millrace.MetadataContentType], md[millrace.MetadataReplyTo] = "text/plain", "me"
		}, "text/plain|||me| false true"},
		"all of it, on request": {
			request, "new", "text", func(md message.Metadata) { delete(md, millrace.MetadataArrived) }, "application/msgpack|gzip|Order|caller|shop true true",
		},
	} {
		msg := message.NewMessage(c.id, []byte(c.body))
		if msg.Metadata = unmarshal(t, c.arrived).Metadata; c.change != nil {
			c.change(msg.Metadata)
		}
		before, p := maps.Clone(msg.Metadata), marshal(t, msg)
		got := fmt.Sprintf("%s|%s|%s|%s|%s %t %t", p.ContentType, p.ContentEncoding, p.Type, p.ReplyTo, p.AppId, !p.Timestamp.IsZero(), p.Headers["x-rpc-deadline"] != nil)
		if got != c.want || p.CorrelationId != c.arrived.CorrelationId || p.Priority != c.arrived.Priority || !maps.Equal(before, msg.Metadata) {
			t.Errorf("%s: got %s, want %s, with the correlation id, the priority and the metadata kept: %+v", name, got, c.want, p)
		}
	}
}

func TestUUIDKeyReadsAndWritesWhatWatermillsOtherMarshalersDo(t *testing.T) {
	for key, theirs := range map[string]wamqp.Marshaler{
		millrace.MetadataCorrelationID: wamqp.CorrelatingMarshaler{}, "event-id": wamqp.DefaultMarshaler{MessageUUIDHeaderKey: "event-id"},
	} {
		ours := millrace.Marshaler{UUIDKey: key}
		first, _ := theirs.Marshal(message.NewMessage("first", nil))
		received, _ := ours.Unmarshal(deliveryOf(first))
		retried, _ := ours.Unmarshal(deliveryOf(marshal(t, received))) // as a publisher sends a copy
		second, _ := ours.Marshal(messageWith("second", received.Metadata))
		next, err := theirs.Unmarshal(deliveryOf(second))
		if err != nil || received.UUID != "first" || retried.UUID != "first" || next.UUID != "second" {
			t.Errorf("%s: got %q, %q and %+v: %v", key, received.UUID, retried.UUID, next, err)
		}
	}
}
