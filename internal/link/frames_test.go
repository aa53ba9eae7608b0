package link_test

import (
	"bytes"
	"fmt"
	"net"
	"reflect"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/wire/wiretest"
)

func TestHeadersThatTheBrokerGrewPastTheFrameSizeAreLetIn(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	work := queue(t, node, nil)
	wait := queue(t, node, amqp.Table{"x-message-ttl": 0, "x-dead-letter-exchange": "", "x-dead-letter-routing-key": work})
	w := open(t, to(node.URL()))
	large := strings.Repeat("a", w.conn().FrameMax()-50)
	node.Publish(t, "", wait, amqp.Publishing{Headers: amqp.Table{"large": large}})
	if d := receive(t, w.channel(), work); d.Headers["large"] != large || d.Headers["x-death"] == nil {
		t.Errorf("got %.100v", d.Headers)
	}
}

func TestRoutingKeysThatTheBrokerRepeatsInXDeathAreLetIn(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	work := queue(t, node, nil)
	wait := queue(t, node, amqp.Table{"x-message-ttl": 0, "x-dead-letter-exchange": "amq.fanout"})
	must(t, node.Channel(t).QueueBind(work, "", "amq.fanout", false, nil))
	keys := make([]any, 500)
	for i := range keys {
		keys[i] = fmt.Sprintf("%0250d", i)
	}
	node.Publish(t, "", wait, amqp.Publishing{Headers: amqp.Table{"CC": keys}})
	if d := receive(t, open(t, to(node.URL())).channel(), work); d.Headers["x-death"] == nil {
		t.Errorf("got %.100v", d.Headers)
	}
}

// deliver sends headers with amqp091-go, which writes more than it reads, and
// returns them as a link receives them.
func deliver(t *testing.T, headers amqp.Table) amqp.Table {
	t.Helper()
	node := testbroker.Shared(t)
	q := queue(t, node, nil)
	node.Publish(t, "", q, amqp.Publishing{ContentType: "a/b", ContentEncoding: "c", Headers: headers, MessageId: "id", Body: []byte("body")})
	d := receive(t, open(t, to(node.URL())).channel(), q)
	if d.ContentType != "a/b" || d.MessageId != "id" || string(d.Body) != "body" {
		t.Errorf("the rest of the message changed: %q, %q, %q", d.ContentType, d.MessageId, d.Body)
	}
	return d.Headers
}

func nest(depth int, value any) any {
	for i := range depth {
		if i%2 == depth%2 {
			value = []any{value}
		} else {
			value = amqp.Table{"k": value}
		}
	}
	return value
}

func TestHeadersAtTheClientLibrarysLimitsArriveUnchanged(t *testing.T) {
	t.Parallel()
	every, _ := wiretest.EveryType()
	for _, headers := range []amqp.Table{every, {"deep": nest(32, "a"), "long": make([]any, 8192), "wide": wiretest.Numbered(8192)}, wiretest.Numbered(8192)} {
		if got := deliver(t, headers); !reflect.DeepEqual(got, headers) {
			t.Errorf("%d headers changed on the way", len(headers))
		}
	}
}

func TestHeadersBeyondTheClientLibrarysLimitsArriveAsBytes(t *testing.T) {
	t.Parallel()
	got := deliver(t, amqp.Table{"deep": nest(32, []any{true}), "long": make([]any, 8193), "plain": int32(1)})
	want := amqp.Table{"deep": nest(32, []byte("t\x01")), "long": bytes.Repeat([]byte("V"), 8193), "plain": int32(1)}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %.100v", got)
	}
}

func TestSurplusHeadersArriveFoldedIntoOne(t *testing.T) {
	t.Parallel()
	got := deliver(t, wiretest.Numbered(9000))
	folded, _ := got["x-surplus-headers"].([]byte)
	if n := len(got) - 1 + bytes.Count(folded, []byte("t\x01")); n != 9000 {
		t.Errorf("%d headers arrived", n)
	}
}

// otherLong writes 64-bit integers named "long" with the type letter L, as
// Python's clients do.
type otherLong struct{ net.Conn }

func (c otherLong) Write(p []byte) (int, error) {
	return c.Conn.Write(bytes.ReplaceAll(p, []byte("\x04longl"), []byte("\x04longL")))
}

func TestIntegerWithTheOtherTypeLetterIsRead(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	q := queue(t, node, nil)
	producer, err := amqp.DialConfig(node.URL(), amqp.Config{Dial: func(network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(t.Context(), network, address)
		return otherLong{conn}, err
	}})
	must(t, err)
	t.Cleanup(func() { _ = producer.Close() })
	ch, err := producer.Channel()
	must(t, err)
	must(t, ch.Publish("", q, false, false, amqp.Publishing{Headers: amqp.Table{"long": int64(-1 << 40)}}))
	if got := receive(t, open(t, to(node.URL())).channel(), q).Headers["long"]; got != int64(-1<<40) {
		t.Errorf("got %#v", got)
	}
}
