package topology

import (
	"context"
	"errors"
	"time"

	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/probe"
)

// QueueState is what the broker says of one queue.
type QueueState struct {
	Name   string `json:"name"`
	Role   Role   `json:"role"`
	Exists bool   `json:"exists"`

	// Messages are those that are ready; unacked ones do not count.
	Messages  int `json:"messages"`
	Consumers int `json:"consumers"`
}

const leaderPatience = 5 * time.Second

// Inspect reads the state of each queue in q's [Plan], in that order, and adds up
// those of shards. It changes nothing, and waits for a broker that is down until
// ctx ends. It fails if a quorum queue's leader does not give its numbers for 5 s.
func Inspect(ctx context.Context, conn millrace.Connection, q Queue) (states []QueueState, err error) {
	plan, err := q.Plan()
	if err != nil {
		return nil, err
	}
	err = withBroker(ctx, conn, func(open func() (*amqp091.Channel, error)) error {
		d := declarer{open: open}
		defer d.close()
		for i, planned := range plan.Queues {
			var found amqp091.Queue
			err := explainCheck(resource{queueResource, planned.Name}, VerifyOnly, d.call(func(ch *amqp091.Channel) (err error) {
				found, err = probe.Count(ch, planned.Name, leaderPatience)
				return err
			}))
			if err != nil && !errors.Is(err, ErrMissing) {
				return err
			}
			if i == len(states) {
				states = append(states, QueueState{Name: planned.Name, Role: planned.Role})
			}
			s := &states[i]
			s.Exists, s.Messages, s.Consumers = s.Exists || err == nil, s.Messages+found.Messages, s.Consumers+found.Consumers
		}
		return nil
	})
	return states, err
}
