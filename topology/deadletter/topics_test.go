package deadletter_test

import (
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestAPoisonedTopicIsAnotherServicesOnlyIfItIsAQueue(t *testing.T) {
	w := newWorld(t)
	other, poison := declareForeign(t, w.Node, "other-"+testbroker.Name(t)), declareForeign(t, w.Node, "everyones-"+testbroker.Name(t))
	for _, topic := range []string{other, "order.paid"} {
		w.Node.Publish(t, "", poison, amqp.Publishing{Headers: amqp.Table{"reason_poisoned": "no", "topic_poisoned": topic}})
	}
	w.config.Queue.DeadLetter.Queue = poison
	letters := w.letters(all)
	for i, want := range []string{other, w.Queue.Name} {
		if l := letters[i]; l.Queue != want || l.Destination() != (deadletter.Destination{Key: want, Assumed: true}) {
			t.Errorf("of %s, for %+v; want %s", l.Queue, l.Destination(), want)
		}
	}
}
