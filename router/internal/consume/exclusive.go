package consume

import (
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/topology"
)

// exclusiveQueue is a listener's queue, which the broker deletes when its connection ends.
type exclusiveQueue struct {
	names    exclusiveNames                 // declare's alone
	declared atomic.Pointer[exclusiveNames] // nil before the first time
}

type exclusiveNames struct {
	conn     *link.Conn
	queue    string
	overflow string // empty unless the queue is bounded
}

// declare declares, in place of the layout, one queue with its bindings, and returns its name.
func (q *exclusiveQueue) declare(conn *link.Conn, layout topology.Queue) (string, error) {
	// The broker may not yet have noticed that the last connection is gone.
	if q.names.conn != conn {
		if q.names = (exclusiveNames{conn: conn, queue: ExclusiveName(layout.Name)}); isBounded(layout) {
			q.names.overflow = ExclusiveName(layout.Name)
		}
	}
	names, needs := q.names, "configure on it"
	channel, err := conn.Channel()
	if err != nil {
		return "", fmt.Errorf("opening a channel for queue %q: %w", layout.Name, err)
	}
	if names.overflow != "" {
		needs = "configure and read on it, and with MaxLength or TTL write on the default exchange"
		_, err = channel.QueueDeclare(names.overflow, false, false, true, false, overflowArguments())
	}
	if err == nil {
		_, err = channel.QueueDeclare(names.queue, false, false, true, false, ExclusiveArguments(layout, names.overflow))
	}
	_ = channel.Close() // the plan may need its place
	if err != nil {
		return "", fmt.Errorf("declaring queue %q, which needs %s: %w", names.queue, needs, err)
	}
	q.declared.Store(&names)
	return names.queue, ExclusivePlan(layout, names.queue).DeclareOn(conn.Channel)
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
