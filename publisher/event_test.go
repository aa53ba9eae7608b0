package publisher_test

import (
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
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
