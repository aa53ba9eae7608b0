package outbox_test

import (
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
)

func TestAReservedExchangeThatCannotTakeAMessageIsRefused(t *testing.T) {
	w := newWorld(t, outbox.Config{Exchange: "amq.nope"})
	tx := w.begin(pgx.ReadCommitted)
	emit := func(exchange, key string) error {
		return outbox.Emit(t.Context(), w.Bind(tx), publisher.Event[int]{Exchange: exchange, Key: key})
	}
	wantError(t, w.Bind(tx).Publish("key", numbered(1)...), "reserved")
	wantError(t, emit("amq.nope", ""), "reserved")
	wantError(t, emit("amq.topic", ""), "a topic exchange")
	wantError(t, emit("amq.direct", "key"), "a direct exchange")
	must(t, emit("amq.topic", w.Queue.Name))
	must(t, emit("amq.fanout", ""))
	must(t, tx.Commit(t.Context()))
	w.relay(w.Publisher())
	w.awaitEmpty()
	w.Events.WantNone(t, millrace.EventHeld)

	tx = w.begin(pgx.ReadCommitted)
	must(t, emit("amq.rabbitmq.plugin", "key"))
}
