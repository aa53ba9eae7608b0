package millrace_test

import (
	"bytes"
	"maps"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/internal/wire/wiretest"
)

// hop is a work queue and a retry queue that leads back to it. It is read with
// plain amqp091-go, which closes its connection on headers that do not fit.
type hop struct {
	t          *testing.T
	node       *testbroker.Node
	work, wait string
}

func newHop(t *testing.T, kind string) hop {
	t.Helper()
	h := hop{t: t, node: testbroker.Shared(t), work: testbroker.Name(t), wait: testbroker.Name(t)}
	ch := h.node.Channel(t)
	for name, args := range map[string]amqp.Table{
		h.work: {"x-queue-type": kind},
		h.wait: {"x-queue-type": kind, "x-message-ttl": 1, "x-dead-letter-exchange": "", "x-dead-letter-routing-key": h.work},
	} {
		if _, err := ch.QueueDeclare(name, true, false, false, false, args); err != nil {
			t.Fatal(err)
		}
	}
	return h
}

func (h hop) take() *message.Message { return unmarshal(h.t, h.node.Take(h.t, h.work, 1)[0]) }

func (h hop) send(p amqp.Publishing) *message.Message {
	h.node.Publish(h.t, "", h.work, p)
	return h.take()
}

func (h hop) retry(msg *message.Message) amqp.Delivery {
	msg.Metadata.Set(millrace.HeaderWorkQueue, h.work)
	h.node.Publish(h.t, "", h.wait, marshal(h.t, msg))
	return h.node.Take(h.t, h.work, 1)[0]
}

func contains[M ~map[string]V, V any](t *testing.T, got, want M) {
	t.Helper()
	for key, value := range want {
		if have, ok := got[key]; !ok || !reflect.DeepEqual(have, value) {
			t.Errorf("%s is %T %.60v, want %T %.60v", key, have, have, value, value)
			return
		}
	}
}

func TestEveryHeaderTypeIsReadableAndKeepsItsTypeThroughRetries(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"classic", "quorum"} {
		h := newHop(t, kind)
		headers, texts := wiretest.EveryType()
		msg := h.send(amqp.Publishing{Headers: headers})
		for range 3 {
			contains(t, msg.Metadata, texts)
			d := h.retry(msg)
			contains(t, d.Headers, headers)
			if deaths := wire.Deaths(d.Headers); len(deaths) != 1 || deaths[0].Count != 1 {
				t.Errorf("%s: an old x-death was sent again: %+v", kind, deaths)
			}
			msg = unmarshal(t, d)
		}
	}
}

func TestPropertiesAreSetReadAndKeptThroughARetry(t *testing.T) {
	t.Parallel()
	h := newHop(t, "quorum")
	set := map[string]string{
		millrace.MetadataContentType: "text/plain", millrace.MetadataContentEncoding: "gzip", millrace.MetadataCorrelationID: "c",
		millrace.MetadataReplyTo: "r", millrace.MetadataMessageID: "m", millrace.MetadataType: "t", millrace.MetadataAppID: "a",
		millrace.MetadataPriority: "9", millrace.MetadataTimestamp: "2023-11-14T22:13:20Z", millrace.MetadataDeliveryMode: "1",
	}
	p := marshal(t, messageWith("u", set))
	want := amqp.Publishing{
		ContentType: "text/plain", ContentEncoding: "gzip", CorrelationId: "c", ReplyTo: "r", MessageId: "m", Type: "t", AppId: "a",
		Priority: 9, Timestamp: time.Unix(1700000000, 0).UTC(), DeliveryMode: amqp.Transient,
		Headers: amqp.Table{wire.HeaderUUID: "u"}, Body: []byte("body"),
	}
	if !reflect.DeepEqual(p, want) {
		t.Errorf("got %+v", p)
	}
	msg := h.send(p)
	contains(t, msg.Metadata, set)
	contains(t, unmarshal(t, h.retry(msg)).Metadata, set)
}

func TestRoutingLeftoversAreSetAside(t *testing.T) {
	t.Parallel()
	h, other := newHop(t, "classic"), newHop(t, "classic")
	msg := h.send(amqp.Publishing{Headers: amqp.Table{"CC": []any{other.work}}, Expiration: "600000", UserId: "guest"})
	other.take()
	contains(t, msg.Metadata, message.Metadata{millrace.MetadataUserID: "guest"})
	for range 2 {
		if p := marshal(t, msg); p.Expiration != "" || p.UserId != "" || p.Headers["CC"] != nil {
			t.Errorf("got %+v", p)
		}
		msg = unmarshal(t, h.retry(msg))
		contains(t, msg.Metadata, message.Metadata{
			millrace.HeaderOriginalCC: `["` + other.work + `"]`, millrace.HeaderOriginalExpiration: "600000", millrace.HeaderOriginalUserID: "guest",
		})
	}
	if n := h.node.Depth(t, other.work); n != 0 {
		t.Errorf("%d extra copies", n)
	}
}

func TestHeadersNearTheLimitsSurviveRetriesAndParking(t *testing.T) {
	t.Parallel()
	for name, headers := range map[string]amqp.Table{
		"one large":      {"large": strings.Repeat("a", 130_950), "n": int16(1)},
		"binary":         {"large": bytes.Repeat([]byte{0xff}, 130_950)},
		"nested":         {"large": amqp.Table{"a": []any{strings.Repeat("a", 130_950), 1.5}}},
		"barely spilled": {"large": strings.Repeat("a", 114_700)},
		"barely kept":    {"large": strings.Repeat("a", 114_400)},
		"thousands":      wiretest.Numbered(8190),
	} {
		t.Run(name, func(t *testing.T) {
			h := newHop(t, "quorum")
			msg := unmarshal(t, h.retry(h.send(amqp.Publishing{Headers: headers, Body: []byte("body")})))
			msg.Metadata.Set(millrace.HeaderFailureReason, string(millrace.ReasonExhausted))
			msg.Metadata.Set(millrace.HeaderFailureError, strings.Repeat("e", 4096))
			msg.Metadata.Set(millrace.HeaderFailureStack, strings.Repeat("s", 8192))
			d := h.retry(msg)
			contains(t, d.Headers, amqp.Table{millrace.HeaderFailureReason: "exhausted"})

			p := marshal(t, unmarshal(t, d))
			got, body := wire.Unspill(p.Headers, p.Body)
			if contains(t, got, headers); string(body) != "body" || string(unmarshal(t, d).Payload) != "body" {
				t.Errorf("the body is %.40q", body)
			}
		})
	}
}

func TestLargestMessageThatMarshalAcceptsSurvivesATTLHop(t *testing.T) {
	t.Parallel()
	h := newHop(t, "quorum")
	for size := 130_100; size > 129_000; size-- {
		large := map[string]string{"large": strings.Repeat("a", size)}
		if p, err := (millrace.Marshaler{}).Marshal(messageWith("id", large)); err == nil {
			h.node.Publish(t, "", h.wait, p)
			contains(t, h.take().Metadata, large)
			return
		}
	}
	t.Error("every size was refused")
}

func (h hop) subscribe(m wamqp.Marshaler) func() *message.Message {
	config := wamqp.NewDurableQueueConfig(h.node.URL())
	config.Marshaler = m
	config.Queue.Arguments = amqp.Table{"x-queue-type": h.node.QueueArguments(h.t, h.work)["x-queue-type"]}
	sub, err := wamqp.NewSubscriber(config, watermill.NopLogger{})
	if err != nil {
		h.t.Fatal(err)
	}
	h.t.Cleanup(func() { _ = sub.Close() })
	messages, err := sub.Subscribe(h.t.Context(), h.work)
	if err != nil {
		h.t.Fatal(err)
	}
	return func() *message.Message {
		select {
		case msg := <-messages:
			return msg
		case <-time.After(testbroker.Patience):
			h.t.Fatal("no message")
			return nil
		}
	}
}

func TestPlainWatermillReadsOursAndWeReadItsMessages(t *testing.T) {
	t.Parallel()
	ours, theirs := millrace.Marshaler{}, wamqp.DefaultMarshaler{}
	for _, c := range []struct{ sender, receiver wamqp.Marshaler }{{ours, theirs}, {theirs, ours}} {
		h := newHop(t, "classic")
		config := wamqp.NewDurableQueueConfig(h.node.URL())
		config.Marshaler = c.sender
		pub, err := wamqp.NewPublisher(config, watermill.NopLogger{})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = pub.Close() })
		next := h.subscribe(c.receiver)
		sent := messageWith("id", map[string]string{"tenant": "é", "empty": ""})
		if err := pub.Publish(h.work, sent); err != nil {
			t.Fatal(err)
		}
		got := next()
		got.Ack()
		maps.DeleteFunc(got.Metadata, func(key, _ string) bool { return c.receiver == ours && strings.HasPrefix(key, "_amqp_") })
		if !got.Equals(sent) {
			t.Errorf("%T read %q, %v, %q", c.receiver, got.UUID, got.Metadata, got.Payload)
		}
	}
}

func TestWatermillsSubscriberReadsABareMessageAndItsRedelivery(t *testing.T) {
	t.Parallel()
	h := newHop(t, "quorum")
	next := h.subscribe(millrace.Marshaler{})
	h.node.Publish(t, "", h.work, amqp.Publishing{})
	next().Nack()
	msg := next()
	msg.Ack()
	contains(t, msg.Metadata, message.Metadata{"x-delivery-count": "1", millrace.MetadataRoutingKey: h.work})
	if p := marshal(t, msg); msg.UUID != "" || len(p.Headers) != 0 || p.MessageId != "" {
		t.Errorf("UUID %q, and a copy %+v", msg.UUID, p)
	}
}
