package publisher

import (
	"errors"
	"strconv"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/testbroker"
)

// The client gives up on a return that nobody takes from it, and the ack that
// follows would then pass for success.
func TestNoReturnIsLostWhileTheLaneIsNotReading(t *testing.T) {
	conn, err := link.Dial(t.Context(), millrace.Connection{URLs: []string{testbroker.Shared(t).URL()}})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	unroutable := 0
	ch, err := openChannel(conn, func(_ *entry, outcome, _ error) {
		if errors.Is(outcome, ErrUnroutable) {
			unroutable++
		}
	}, true)
	if err != nil {
		t.Fatal(err)
	}
	for i := range window {
		if err := ch.publish(&entry{key: "missing", mandatory: true, publishing: amqp.Publishing{MessageId: strconv.Itoa(i)}}); err != nil {
			t.Fatal(err)
		}
	}
	select {
	case <-ch.flights[window-1].confirm.Done():
	case <-time.After(testbroker.Patience):
		t.Fatal("the client is stuck on its returns")
	}

	ch.collect()

	if unroutable != window {
		t.Errorf("%d of %d were unroutable", unroutable, window)
	}
}
