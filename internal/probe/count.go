package probe

import (
	"errors"
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// slowAnswer is a little less than the time that the broker gives a quorum queue's
// leader, before it answers that the queue has no messages and no consumers.
const slowAnswer = 200 * time.Millisecond

// ErrSlowLeader means that a queue exists, but its numbers are not known.
var ErrSlowLeader = errors.New("its leader is too slow to count its messages: try again")

// Count returns a queue's ready messages and consumers. It does not believe the zeros of a slow
// leader, and asks again for as long as its patience lasts. It may change the channel's prefetch.
func Count(ch *amqp.Channel, queue string, patience time.Duration) (amqp.Queue, error) {
	for deadline := time.Now().Add(patience); ; {
		asked := time.Now()
		state, err := ch.QueueDeclarePassive(queue, true, false, false, false, nil)
		took := time.Since(asked)
		if err != nil || state.Messages > 0 || state.Consumers > 0 || took < slowAnswer {
			return state, err
		}
		// The channel answers this by itself, so it measures the link alone.
		asked = time.Now()
		if err = ch.Qos(1, 0, false); err != nil || took-time.Since(asked) < slowAnswer {
			return state, err
		}
		if time.Now().After(deadline) {
			return state, fmt.Errorf("queue %q: %w", queue, ErrSlowLeader)
		}
	}
}
