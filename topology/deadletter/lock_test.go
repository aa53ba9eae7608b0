package deadletter_test

import (
	"errors"
	"testing"

	"github.com/millrace-go/millrace/topology/deadletter"
)

// RabbitMQ deletes an exclusive queue only after it has answered the close of
// its connection.
func TestTheLockIsFreeOnceACallHasReturned(t *testing.T) {
	w := newWorld(t)
	w.fill(1)
	q, next := w.queue(), w.Node.Channel(t)
	for i := range 10 {
		outcome := []error{nil, errors.New("the caller has had enough")}[i%2]
		if _, err := q.Each(t.Context(), all, func(deadletter.Letter) error { return outcome }); !errors.Is(err, outcome) {
			t.Fatal(err)
		}
		if _, err := next.QueueDeclare(w.DLQ()+".reader", false, false, true, false, nil); err != nil {
			t.Fatalf("after call %d: %v", i, err)
		}
		_, err := next.QueueDelete(w.DLQ()+".reader", false, false, false)
		must(t, err)
	}
}
