package consume

import (
	"crypto/rand"
	"fmt"
	"slices"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/topology"
)

// exclusiveQueue is a listener's queue, which the broker deletes when its connection ends.
type exclusiveQueue struct {
	conn *link.Conn
	name string
}

// declare declares, in place of the layout, one queue with its bindings, and returns its name.
func (q *exclusiveQueue) declare(conn *link.Conn, layout topology.Queue) (string, error) {
	// The broker may not yet have noticed that the last connection is gone.
	if q.conn != conn {
		q.conn, q.name = conn, ExclusiveName(layout.Name)
	}
	channel, err := conn.Channel()
	if err != nil {
		return "", fmt.Errorf("opening a channel for queue %q: %w", layout.Name, err)
	}
	_, err = channel.QueueDeclare(q.name, false, false, true, false, amqp.Table{"x-queue-type": topology.Classic.String()})
	_ = channel.Close() // the plan may need its place
	if err != nil {
		return "", fmt.Errorf("declaring queue %q, which needs configure on it: %w", q.name, err)
	}
	return q.name, ExclusivePlan(layout, q.name).DeclareOn(conn.Channel)
}

// ExclusiveName returns a new name for a listener's queue.
func ExclusiveName(queue string) string { return queue + "." + strings.ToLower(rand.Text()[:8]) }

// ExclusivePlan has the exchanges and bindings of a valid layout's work queue,
// for the queue of this name.
func ExclusivePlan(layout topology.Queue, name string) (own topology.Plan) {
	whole, _ := layout.Plan()
	for _, b := range whole.Bindings {
		if b.Queue == layout.Name {
			b.Queue = name
			own.Bindings = append(own.Bindings, b)
		}
	}
	for _, x := range whole.Exchanges {
		if slices.ContainsFunc(own.Bindings, func(b topology.PlannedBinding) bool { return b.Exchange == x.Name }) {
			if !x.Existing && layout.Declare == topology.VerifyOnly {
				x.Existing, x.Kind = true, "" // which is taken on trust
			}
			own.Exchanges = append(own.Exchanges, x)
		}
	}
	return own
}
