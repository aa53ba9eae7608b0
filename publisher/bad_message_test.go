package publisher_test

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
)

// among publishes bad in the middle of a batch, checks that the others arrive in
// order, and returns its outcome and how many duplicates it caused.
func among(t *testing.T, p *subject, node *testbroker.Node, queue string, bad *message.Message) (duplicates int, _ error) {
	t.Helper()
	good := numbered(40)
	errs := outcomes(t, p.Publish(queue, append(append(good[:20:20], bad), good[20:]...)...))
	for i, err := range errs {
		if i != 20 {
			must(t, err)
		}
	}
	ids := drain(t, node, queue)
	wantInOrder(t, ids, good)
	return len(ids) - len(good), errs[20]
}

func wantNoDisconnection(t *testing.T, p *subject) {
	t.Helper()
	if n := p.count(millrace.EventDisconnected); n > 0 {
		t.Fatalf("the connection was lost %d times", n)
	}
}

func wantFailsAlone(t *testing.T, p *subject, node *testbroker.Node, bad *message.Message, want error, text string) {
	t.Helper()
	duplicates, err := among(t, p, node, newQueue(t, node, nil), bad)
	wantIs(t, err, want)
	wantText(t, err, text)
	if duplicates > 0 {
		t.Errorf("%d neighbours arrived twice", duplicates)
	}
	wantNoDisconnection(t, p)
}

func TestABadMessageFailsAlone(t *testing.T) {
	long := strings.Repeat("é", 128) // 256 bytes
	for name, c := range map[string]struct {
		bad  *message.Message
		want error
		text string
	}{
		"missing exchange":  {msg("bad", millrace.MetadataExchange, "missing"), publisher.ErrUnroutable, "no exchange"},
		"missing queue":     {msg("bad", millrace.MetadataRoutingKey, "missing"), publisher.ErrUnroutable, "no such queue"},
		"internal exchange": {msg("bad", millrace.MetadataExchange, "amq.rabbitmq.trace"), publisher.ErrRefused, "internal"},
		"long exchange":     {msg("bad", millrace.MetadataExchange, long), publisher.ErrRefused, "limit of 255"},
		"long key":          {msg("bad", millrace.MetadataRoutingKey, long), publisher.ErrRefused, "limit of 255"},
		"long property":     {msg("bad", millrace.MetadataCorrelationID, long), publisher.ErrRefused, "limit of 255"},
		"long header name":  {msg("bad", long, "value"), publisher.ErrRefused, "limit of 255"},
		"oversized headers": {msg("bad", "big", strings.Repeat("x", 140_000)), publisher.ErrRefused, "into the body"},
		"bad expiration":    {msg("bad", millrace.MetadataExpiration, "soon"), publisher.ErrRefused, "milliseconds"},
		"nil":               {nil, publisher.ErrRefused, "nil"},
	} {
		t.Run(name, func(t *testing.T) {
			node := testbroker.Shared(t)
			wantFailsAlone(t, start(t, node.URL(), publisher.Config{}), node, c.bad, c.want, c.text)
		})
	}
}

func TestAMessageOverTheBrokersOwnLimitsFailsAlone(t *testing.T) {
	node := testbroker.Private(t, testbroker.WithConfig("max_message_size = 65536", "frame_max = 8192"))
	t.Run("body", func(t *testing.T) {
		p := start(t, node.URL(), publisher.Config{})
		wantFailsAlone(t, p, node, sized(65537), publisher.ErrRefused, "larger than")
		must(t, p.Publish(newQueue(t, node, nil), sized(65536)))
	})
	t.Run("headers", func(t *testing.T) {
		p := start(t, node.URL(), publisher.Config{})
		wantFailsAlone(t, p, node, msg("bad", "big", strings.Repeat("x", 9000)), publisher.ErrRefused, "into the body")
	})
}

// Nothing sets this message apart beforehand, and the broker does not say which
// one it closed the channel for.
func TestAMessageThatClosesItsChannelUnforeseenIsSingledOut(t *testing.T) {
	node := testbroker.Shared(t)
	p := start(t, node.URL(), publisher.Config{})

	_, err := among(t, p, node, newQueue(t, node, quorum()), msg("bad", millrace.MetadataReplyTo, "amq.rabbitmq.reply-to"))

	wantIs(t, err, publisher.ErrRefused)
	wantText(t, err, "PRECONDITION_FAILED")
}

// RabbitMQ 3.10 fails on a garbled reply address, and closes the whole
// connection. A broker that does not fail returns the message.
func TestAMessageThatClosesTheConnectionIsSingledOut(t *testing.T) {
	node := testbroker.Shared(t)
	exchange, elsewhere := newExchange(t, node, "#")
	p := start(t, node.URL(), publisher.Config{
		Connection: millrace.Connection{Reconnect: millrace.Reconnect{Backoff: millrace.BackoffImmediate}},
		Buffer:     publisher.Buffer{MaxAge: 10 * time.Second},
	})
	others := numbered(300)
	for _, m := range others {
		m.Metadata.Set(millrace.MetadataExchange, exchange)
	}
	results := publishAsync(p, "key", others)

	_, err := among(t, p, node, newQueue(t, node, nil), msg("bad", millrace.MetadataRoutingKey, "amq.rabbitmq.reply-to.AAAA.AAAA"))

	if !errors.Is(err, publisher.ErrUnroutable) {
		wantIs(t, err, publisher.ErrRefused)
		wantText(t, err, "closed the connection")
	}
	wantConfirmed(t, results)
	wantInOrder(t, drain(t, node, elsewhere), others)
}

func TestASteadyStreamToAMissingExchangeKeepsTheConnection(t *testing.T) {
	p := start(t, testbroker.Shared(t).URL(), publisher.Config{Exchange: "missing"})
	var callers sync.WaitGroup
	for range 4 {
		callers.Go(func() {
			for range 150 {
				p.PublishAsync("key", sized(32<<10))
			}
		})
	}
	callers.Wait()

	must(t, p.Flush(t.Context()))
	wantIs(t, p.Publish("key", msg("last")), publisher.ErrUnroutable)
	wantNoDisconnection(t, p)
}

func TestAMessageWithoutPermissionFailsAloneUntilItIsGranted(t *testing.T) {
	node := testbroker.Shared(t)
	exchange, queue := newExchange(t, node, "#")
	user := testbroker.Name(t)
	node.AddUser(t, user, "secret")
	node.SetPermissions(t, user, "/", testbroker.Permissions{Write: `^amq\.default$`})
	p := start(t, node.URLFor(user, "secret", "/"), publisher.Config{})
	m := msg("guarded", millrace.MetadataExchange, exchange)

	wantFailsAlone(t, p, node, m, publisher.ErrRefused, "ACCESS_REFUSED")

	node.SetPermissions(t, user, "/", testbroker.AllowAll())
	must(t, p.Publish("key", m))
	wantIDs(t, drain(t, node, queue), "guarded")
}

func TestAnExchangeThatIsDeletedFailsItsMessagesUntilItIsBack(t *testing.T) {
	node := testbroker.Shared(t)
	exchange, queue := newExchange(t, node, "#")
	p, ch := start(t, node.URL(), publisher.Config{Exchange: exchange}), node.Channel(t)
	must(t, p.Publish("key", msg("before")))

	must(t, ch.ExchangeDelete(exchange, false, false))
	for _, err := range outcomes(t, p.Publish("key", numbered(1500)...)) {
		wantIs(t, err, publisher.ErrUnroutable)
	}

	must(t, ch.ExchangeDeclare(exchange, "topic", true, false, false, false, nil))
	must(t, ch.QueueBind(queue, "#", exchange, false, nil))
	must(t, p.Publish("key", msg("after")))
	wantIDs(t, drain(t, node, queue), "before", "after")
}

func TestAFloodToARefusingDestinationDisturbsNoOther(t *testing.T) {
	node := testbroker.Shared(t)
	full := newQueue(t, node, amqp.Table{"x-queue-type": "classic", "x-max-length": 0, "x-overflow": "reject-publish"})
	for name, c := range map[string]struct {
		exchange, key string
		want          error
	}{
		"missing exchange":   {"missing", "key", publisher.ErrUnroutable},
		"forbidden exchange": {"amq.rabbitmq.trace", "key", publisher.ErrRefused},
		"missing queue":      {"", "missing", publisher.ErrUnroutable},
		"full queue":         {"", full, publisher.ErrRefused},
	} {
		t.Run(name, func(t *testing.T) {
			queue := newQueue(t, node, nil)
			p := start(t, node.URL(), publisher.Config{})
			flood := make([]*message.Message, 300)
			for i := range flood {
				flood[i] = sized(1024)
				flood[i].Metadata.Set(millrace.MetadataExchange, c.exchange)
			}
			errs := make([]error, 8)
			var callers sync.WaitGroup
			for i := range errs {
				callers.Go(func() { errs[i] = p.Publish(c.key, flood...) })
			}

			good := numbered(30)
			for _, m := range good {
				must(t, p.Publish(queue, m))
			}

			callers.Wait()
			for _, batch := range errs {
				for _, err := range outcomes(t, batch) {
					wantIs(t, err, c.want)
				}
			}
			wantNoDisconnection(t, p)
			node.WaitDepth(t, queue, len(good))
		})
	}
}

func TestAReceivedMessageIsSentOnWithEveryHeaderType(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, nil)
	headers := amqp.Table{
		"nil": nil, "bool": true, "int8": int8(-1), "uint8": uint8(1), "int16": int16(-2), "uint16": uint16(2),
		"int32": int32(-3), "uint32": uint32(3), "int64": int64(-4), "float32": float32(.5), "float64": .25,
		"bytes": []byte{0, 255}, "decimal": amqp.Decimal{Scale: 2, Value: 5}, "time": time.Unix(1e9, 0),
		"array": []any{"a", int32(1)}, "table": amqp.Table{"k": "v"},
	}
	m, err := millrace.Marshaler{}.Unmarshal(amqp.Delivery{MessageId: "a", Headers: headers})
	must(t, err)

	must(t, start(t, node.URL(), publisher.Config{}).Publish(queue, m))

	got := node.Take(t, queue, 1)[0].Headers
	for key, want := range headers {
		if g, w := fmt.Sprintf("%T %[1]v", got[key]), fmt.Sprintf("%T %[1]v", want); g != w {
			t.Errorf("header %s is %s, want %s", key, g, w)
		}
	}
}
