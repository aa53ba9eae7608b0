package publisher_test

import (
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

func TestAnEventWithADeliverysMetadataHasItsOwnProperties(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Bindings = []topology.Binding{{Exchange: rig.Queue.Name, Kind: topology.Fanout}}
	rig.Declare()
	received, _ := millrace.Marshaler{}.Unmarshal(amqp.Delivery{
		MessageId: "old", Body: []byte("old"), ContentType: "text/plain", ContentEncoding: "gzip", ReplyTo: "caller", Headers: amqp.Table{"tenant": "7"},
	})
	testrig.Must(t, publisher.Emit(t.Context(), rig.Publisher(), publisher.Event[string]{
		Exchange: rig.Queue.Name, Body: "new", ContentType: "text/plain", Metadata: received.Metadata,
	}))
	if d := rig.Node.Take(t, rig.Queue.Name, 1)[0]; d.ContentType != "text/plain" || d.ContentEncoding != "" || d.ReplyTo != "" || d.Headers["tenant"] != "7" {
		t.Errorf("got %+v", d)
	}
}

func TestADelayedEventDeclaresItsExchangeAndGoesToWhoeverListensThen(t *testing.T) {
	rig := testrig.New(t)
	rig.Declare()
	pub, exchange, ch := rig.Publisher(), testbroker.Name(t), rig.Node.Channel(t)
	for _, key := range []string{"", "paid"} { // a fanout, and then a topic exchange in its place
		testrig.Must(t, publisher.Emit(t.Context(), pub, publisher.Event[int]{Exchange: exchange, Key: key, Delay: time.Millisecond}))
		testrig.Must(t, ch.ExchangeDelete(exchange, false, false))
	}
	// The publisher trusts for a second that a destination is there.
	testbroker.Eventually(t, "the exchange to be declared again", func() bool {
		testrig.Must(t, publisher.Emit(t.Context(), pub, publisher.Event[int]{Exchange: exchange, Key: "paid", Delay: time.Millisecond}))
		return rig.Node.Channel(t).QueueBind(rig.Queue.Name, "due", exchange, false, nil) == nil
	})
	due := time.Now().Add(300 * time.Millisecond)
	testrig.Must(t, publisher.Emit(t.Context(), pub, publisher.Event[int]{Exchange: exchange, Key: "due", ID: "late", Delay: time.Until(due)}))
	if d := rig.Node.Take(t, rig.Queue.Name, 1)[0]; d.MessageId != "late" || time.Now().Before(due) {
		t.Errorf("%v before it was due: %+v", time.Until(due), d)
	}
}
