package outbox_test

import (
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/delay"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/publisher/outbox"
)

func TestOnlyAFreshDelayIsStored(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	wait := delay.For(time.Hour)
	sent := numbered(1)[0]
	delay.Message(sent, wait)
	p, err := millrace.Marshaler{}.Marshal(sent)
	must(t, err)
	received, _ := millrace.Marshaler{}.Unmarshal(amqp.Delivery{Headers: p.Headers})
	again := received.Copy()
	delay.Message(again, wait)

	must(t, w.store(t.Context(), "forwarded", received))
	must(t, w.store(t.Context(), "again", again))

	if n := testdb.Count(t, w.pool, "SELECT count(*) FROM millrace_outbox WHERE (due_at IS NULL) = (routing_key = 'forwarded')"); n != 2 {
		t.Errorf("%d of the 2 rows have the right delay", n)
	}
}
