package deadletter_test

import (
	"errors"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestAStreamIsNotReadAsADeadLetterQueue(t *testing.T) {
	w := newWorld(t)
	ch := w.Node.Channel(t)
	_, err := ch.QueueDelete(w.DLQ(), false, false, false)
	must(t, err)
	_, err = ch.QueueDeclare(w.DLQ(), true, false, false, false, amqp.Table{"x-queue-type": "stream"})
	must(t, err)
	w.config.AllowForeign = true
	if _, err := w.queue().Replay(t.Context(), deadletter.Filter{}, deadletter.Pace{}); !errors.Is(err, topology.ErrConflict) {
		t.Errorf("got %v, want a conflict", err)
	}
}
