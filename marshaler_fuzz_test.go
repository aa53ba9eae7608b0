package millrace_test

import (
	"bytes"
	"maps"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/internal/wire/wiretest"
)

// FuzzUnmarshal checks that any delivery can be read, and parked as it came.
func FuzzUnmarshal(f *testing.F) {
	every, _ := wiretest.EveryType()
	for _, headers := range []amqp.Table{
		every,
		{"x-death": []any{amqp.Table{"queue": "orders", "reason": "rejected", "count": int64(1), "routing-keys": []any{"k"}}}},
		{"x-spilled-headers": "9", wire.HeaderUUID: nil, millrace.MetadataPriority: "x", "CC": []any{"q"}},
		{millrace.HeaderFailureReason: "crash", millrace.HeaderFailureAttempts: 1.5, millrace.HeaderFirstFailure: "2023-11-14T22:13:20Z"},
	} {
		f.Add(wire.Encode(headers), []byte(`{"k"t"1"}body`), "id", int64(1700000000), uint8(1))
	}
	f.Fuzz(func(t *testing.T, encoded string, body []byte, id string, seconds int64, octet uint8) {
		headers, err := wire.Decode(encoded)
		if err != nil {
			headers = amqp.Table{"text": encoded}
		}
		id = id[:min(len(id), wire.MaxShortString)]
		msg := unmarshal(t, amqp.Delivery{
			Headers: headers, Body: body, MessageId: id, RoutingKey: "orders",
			Timestamp: time.Unix(seconds, 0), Priority: octet, DeliveryMode: octet,
		})
		if failure, _ := millrace.FailureOf(msg); failure.Attempts < 0 {
			t.Fatalf("%d attempts", failure.Attempts)
		}
		msg.Metadata.Set(millrace.HeaderWorkQueue, "orders")
		p := marshal(t, msg)
		if p.MessageId != id || p.Priority != octet || p.DeliveryMode != octet || p.Timestamp.Unix() != seconds {
			t.Fatalf("the properties changed: %+v", p)
		}

		want, wantBody := wire.Unspill(headers, body)
		got, gotBody := wire.Unspill(p.Headers, p.Body)
		setAside := func(key string, _ any) bool {
			switch key {
			case "CC", "BCC", millrace.HeaderOriginalCC, millrace.HeaderWorkQueue, "_amqp_origin", "_amqp_header_types":
				return true
			}
			return wire.IsLeftover(key)
		}
		maps.DeleteFunc(want, setAside)
		maps.DeleteFunc(got, setAside)
		if wire.Encode(got) != wire.Encode(want) || !bytes.Equal(gotBody, wantBody) {
			t.Fatalf("got %v and %q, want %v and %q", got, gotBody, want, wantBody)
		}
	})
}

// FuzzMarshal checks that any metadata is either refused or safe to send.
func FuzzMarshal(f *testing.F) {
	keys := []string{
		millrace.MetadataPriority, millrace.MetadataDeliveryMode, millrace.MetadataExpiration, millrace.MetadataTimestamp,
		millrace.MetadataMessageID, "_amqp_origin", "_amqp_header_types", "CC", "BCC", "n",
	}
	f.Add("id", uint8(3), "2023-11-14T22:13:20+01:00", true)
	f.Add("id", uint8(6), `{"n"I"1"}`, true)
	f.Add("other", uint8(0), "9", false)
	f.Fuzz(func(t *testing.T, id string, key uint8, value string, received bool) {
		msg := messageWith(id, nil)
		if received {
			msg.Metadata = unmarshal(t, amqp.Delivery{MessageId: "id", Headers: amqp.Table{"n": int32(1)}}).Metadata
		}
		msg.Metadata.Set(keys[int(key)%len(keys)], value)
		p, err := millrace.Marshaler{}.Marshal(msg)
		if err != nil {
			return
		}
		if p.Headers.Validate() != nil || p.Headers["CC"] != nil || p.Headers["BCC"] != nil || max(len(p.MessageId), len(p.Expiration)) > 255 {
			t.Fatalf("accepted %+v", p)
		}
		if got := unmarshal(t, deliveryOf(p)); string(got.Payload) != "body" {
			t.Fatalf("the body is %q", got.Payload)
		}
	})
}
