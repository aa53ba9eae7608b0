package millrace_test

import (
	"maps"
	"reflect"
	"strings"
	"testing"
	"time"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"
	"pgregory.net/rapid"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/internal/wire/wiretest"
)

var _ wamqp.Marshaler = millrace.Marshaler{}

type fataler interface {
	Helper()
	Fatal(...any)
}

func unmarshal(t fataler, d amqp.Delivery) *message.Message {
	t.Helper()
	msg, err := millrace.Marshaler{}.Unmarshal(d)
	if err != nil {
		t.Fatal(err)
	}
	return msg
}

func marshal(t fataler, msg *message.Message) amqp.Publishing {
	t.Helper()
	p, err := millrace.Marshaler{}.Marshal(msg)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func deliveryOf(p amqp.Publishing) amqp.Delivery {
	return amqp.Delivery{
		Headers: p.Headers, Body: p.Body, ContentType: p.ContentType, ContentEncoding: p.ContentEncoding,
		DeliveryMode: p.DeliveryMode, Priority: p.Priority, CorrelationId: p.CorrelationId, ReplyTo: p.ReplyTo,
		Expiration: p.Expiration, MessageId: p.MessageId, Timestamp: p.Timestamp, Type: p.Type, UserId: p.UserId, AppId: p.AppId,
	}
}

func messageWith(id string, metadata map[string]string) *message.Message {
	msg := message.NewMessage(id, []byte("body"))
	maps.Copy(msg.Metadata, metadata)
	return msg
}

func TestCopyEqualsWhatArrived(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := func(name string) string { return wiretest.Text().Draw(t, name) }
		sent := amqp.Publishing{
			Headers: wiretest.Table(2).Draw(t, "headers"), Body: []byte(text("body")),
			ContentType: text("content type"), ContentEncoding: text("encoding"), CorrelationId: text("correlation"),
			ReplyTo: text("reply-to"), MessageId: text("id"), Type: text("type"), AppId: text("app"),
			Priority: rapid.Uint8().Draw(t, "priority"), DeliveryMode: rapid.Uint8Range(0, 2).Draw(t, "mode"),
			Timestamp: time.Unix(rapid.Int64().Draw(t, "time"), 0).UTC(),
		}
		special := rapid.SampledFrom([]string{wire.HeaderUUID, millrace.MetadataPriority, millrace.MetadataExchange, millrace.HeaderRetryCount})
		maps.Copy(sent.Headers, rapid.MapOf(special, wiretest.Value(1)).Draw(t, "special"))
		delete(sent.Headers, "CC")
		delete(sent.Headers, "BCC")
		got := marshal(t, unmarshal(t, deliveryOf(sent)).Copy())
		if got.Timestamp = got.Timestamp.UTC(); !reflect.DeepEqual(got, sent) {
			t.Fatalf("got  %#v\nwant %#v", got, sent)
		}
	})
}

func TestUUIDIsTheHeaderElseTheMessageID(t *testing.T) {
	for _, c := range []struct {
		headers  amqp.Table
		id, want string
	}{
		{amqp.Table{wire.HeaderUUID: "u"}, "m", "u"},
		{amqp.Table{wire.HeaderUUID: int64(7)}, "", "7"},
		{amqp.Table{wire.HeaderUUID: ""}, "m", "m"},
		{amqp.Table{}, "m", "m"},
		{amqp.Table{}, "", ""},
	} {
		msg := unmarshal(t, amqp.Delivery{Headers: c.headers, MessageId: c.id})
		if p := marshal(t, msg); msg.UUID != c.want || p.MessageId != c.id || !reflect.DeepEqual(p.Headers, c.headers) {
			t.Errorf("%+v: UUID %q, and a copy with id %q and %v", c, msg.UUID, p.MessageId, p.Headers)
		}
	}
}

func TestUUIDTooLongForAMessageIDTravelsInTheHeader(t *testing.T) {
	id := strings.Repeat("a", 256)
	if p := marshal(t, messageWith(id, nil)); p.MessageId != "" || p.Headers[wire.HeaderUUID] != id {
		t.Errorf("got %+v", p)
	}
}

func TestChangedHeaderBecomesAStringAndDeletedOneStaysAway(t *testing.T) {
	msg := unmarshal(t, amqp.Delivery{Headers: amqp.Table{"kept": int32(1), "changed": int32(1), "deleted": nil}})
	msg.Metadata.Set("changed", "2")
	delete(msg.Metadata, "deleted")
	if got := marshal(t, msg).Headers; !reflect.DeepEqual(got, amqp.Table{"kept": int32(1), "changed": "2"}) {
		t.Errorf("got %#v", got)
	}
}

func TestNewMessageInheritsNeitherTypesNorHistoryNorIdentity(t *testing.T) {
	for _, id := range []string{"", "first", "an id of its own"} {
		first := unmarshal(t, amqp.Delivery{MessageId: id, CorrelationId: "c", UserId: "guest", Expiration: "5", Headers: amqp.Table{
			wire.HeaderUUID: "first", "n": int32(1), "CC": []any{"audit"}, "x-death": []any{}, "x-delivery-count": int64(3),
			millrace.HeaderWorkQueue: "orders", millrace.HeaderRetryCount: "3", millrace.HeaderFailureReason: "crash",
		}})
		want := amqp.Publishing{
			Headers: amqp.Table{wire.HeaderUUID: "second", "n": "1"}, Body: []byte("body"),
			MessageId: "second", CorrelationId: "c", DeliveryMode: amqp.Persistent,
		}
		if got := marshal(t, messageWith("second", first.Metadata)); !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v", got)
		}
	}
}

func TestHeaderCannotPoseAsAProperty(t *testing.T) {
	msg := unmarshal(t, amqp.Delivery{Headers: amqp.Table{millrace.MetadataUserID: "admin", millrace.MetadataRoutingKey: "elsewhere"}})
	if _, key := (millrace.Marshaler{}).Destination(msg, "", "here"); key != "here" || msg.Metadata[millrace.MetadataUserID] != "" {
		t.Errorf("key %q, metadata %v", key, msg.Metadata)
	}
}

func TestMessageDoesNotGrowBetweenOurMarshalerAndWatermills(t *testing.T) {
	d := amqp.Delivery{Headers: amqp.Table{"n": int32(1)}}
	var sizes []int
	for range 12 {
		p, err := wamqp.DefaultMarshaler{}.Marshal(unmarshal(t, d))
		if err != nil {
			t.Fatal(err)
		}
		d = deliveryOf(p)
		sizes = append(sizes, len(wire.Encode(p.Headers)))
	}
	if sizes[11] != sizes[10] {
		t.Errorf("the headers took %v bytes", sizes)
	}
}

func TestMetadataThatCannotBeSentIsRefusedByName(t *testing.T) {
	long := strings.Repeat("a", 256)
	for _, c := range []struct{ key, value, want string }{
		{millrace.MetadataPriority, "256", millrace.MetadataPriority},
		{millrace.MetadataDeliveryMode, "3", millrace.MetadataDeliveryMode},
		{millrace.MetadataExpiration, "5s", millrace.MetadataExpiration},
		{millrace.MetadataExpiration, "315360000001", "ten years"},
		{millrace.MetadataTimestamp, "today", millrace.MetadataTimestamp},
		{millrace.MetadataReplyTo, long, "reply-to"},
		{long, "", "header name"},
		{"CC", "someone", "routing keys"},
		{"BCC", "someone", "routing keys"},
		{"large", strings.Repeat("a", 140_000), "into the body"},
	} {
		_, err := millrace.Marshaler{}.Marshal(messageWith("id", map[string]string{c.key: c.value}))
		if err == nil || !strings.Contains(err.Error(), c.want) || len(err.Error()) > 200 {
			t.Errorf("%.20s: got %v", c.key, err)
		}
	}
}

func TestFirstRouteIsSeenThroughRetries(t *testing.T) {
	retried := func(queue string) amqp.Table {
		return amqp.Table{millrace.HeaderWorkQueue: queue, millrace.HeaderOriginalExchange: "shop", millrace.HeaderOriginalRoutingKey: "a.b"}
	}
	rejected := amqp.Table{"x-death": []any{
		amqp.Table{"queue": "orders.retry", "reason": "expired", "exchange": "", "routing-keys": []any{"orders.retry"}},
		amqp.Table{"queue": "orders", "reason": "rejected", "exchange": "shop", "routing-keys": []any{"a.b"}},
	}}
	for name, c := range map[string]struct {
		d    amqp.Delivery
		want string
	}{
		"first delivery":        {amqp.Delivery{Exchange: "shop", RoutingKey: "a.b"}, "shop/a.b"},
		"retried by a copy":     {amqp.Delivery{RoutingKey: "orders", Headers: retried("orders")}, "shop/a.b"},
		"retried by a reject":   {amqp.Delivery{RoutingKey: "orders", Headers: rejected}, "shop/a.b"},
		"another queue's retry": {amqp.Delivery{RoutingKey: "mail", Headers: retried("orders")}, "/mail"},
		"published anew":        {amqp.Delivery{Exchange: "other", RoutingKey: "orders", Headers: retried("orders")}, "other/orders"},
	} {
		md := unmarshal(t, c.d).Metadata
		if got := md[millrace.MetadataExchange] + "/" + md[millrace.MetadataRoutingKey]; got != c.want {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

func TestOnlyARouteThatTheApplicationSetOverridesTheDestination(t *testing.T) {
	received := unmarshal(t, amqp.Delivery{Exchange: "shop", RoutingKey: "a.b", MessageId: "id"})
	rerouted := received.Copy()
	rerouted.Metadata.Set(millrace.MetadataRoutingKey, "c.d")
	for _, c := range []struct {
		msg  *message.Message
		want string
	}{
		{&message.Message{}, "given/topic"},
		{received, "given/topic"},
		{messageWith("new", received.Metadata), "given/topic"},
		{rerouted, "given/c.d"},
		{messageWith("new", map[string]string{millrace.MetadataExchange: ""}), "/topic"},
	} {
		if exchange, key := (millrace.Marshaler{}).Destination(c.msg, "given", "topic"); exchange+"/"+key != c.want {
			t.Errorf("%v: got %s/%s", c.msg.Metadata, exchange, key)
		}
	}
}

func BenchmarkMarshaler(b *testing.B) {
	msg := messageWith("6ba7b810-9dad-11d1-80b4-00c04fd430c8", map[string]string{"tenant": "a", "correlation_id": "b"})
	for name, m := range map[string]wamqp.Marshaler{"millrace": millrace.Marshaler{}, "watermill": wamqp.DefaultMarshaler{}} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				p, _ := m.Marshal(msg)
				if _, err := m.Unmarshal(deliveryOf(p)); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
