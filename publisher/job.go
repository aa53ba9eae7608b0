package publisher

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/outgoing"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// Job is a piece of work for a router's HandleJobs. Only Type is required.
type Job[T any] struct {
	// Type chooses the handler.
	Type string

	// Body is encoded as ContentType says. Default: JSON.
	Body        T
	ContentType string

	// ID is the message's UUID, by which dedup knows it. Default: a random one.
	ID string

	// Priority needs a queue with Priorities. Default: normal.
	Priority topology.Priority

	// Delay is how long the job waits in the broker first. Default: not at all.
	Delay time.Duration

	// Timeout, up to 24 hours, and Attempts, up to 10,000, override those of the
	// job's type.
	Timeout  time.Duration
	Attempts int

	// Metadata travels as headers.
	Metadata message.Metadata
}

// Enqueue sends a job to a queue, whatever the publisher's Exchange, and returns
// once the broker has it.
func Enqueue[T any](ctx context.Context, p *Publisher, queue string, job Job[T]) error {
	m, err := job.outgoing(queue)
	if err != nil {
		return fmt.Errorf("publisher: %w", err)
	}
	return p.send(ctx, m)
}

func (j Job[T]) outgoing(queue string) (outgoing.Message, error) {
	msg, err := j.message()
	if err != nil {
		return outgoing.Message{}, fmt.Errorf("job %.80q: %w", j.Type, err)
	}
	return outgoing.Message{Message: msg, RoutingKey: topology.Queue{Name: queue}.Level(j.Priority).Name, Delay: j.Delay}, nil
}

func (j Job[T]) message() (*message.Message, error) {
	switch {
	case j.Type == "":
		return nil, errors.New("field Type is empty: name the job's type")
	case j.Priority < topology.Low || j.Priority > topology.Critical:
		return nil, fmt.Errorf("field Priority is %d: use topology.Low, Normal, High or Critical", j.Priority)
	case j.Timeout != 0 && (j.Timeout < time.Millisecond || j.Timeout > wire.MaxJobTimeout):
		return nil, fmt.Errorf("field Timeout is %v: use 1ms to %v, or 0 for that of its type", j.Timeout, wire.MaxJobTimeout)
	case j.Attempts < 0 || j.Attempts > wire.MaxJobAttempts:
		return nil, fmt.Errorf("field Attempts is %d: use 1 to %d, or 0 for those of its type", j.Attempts, wire.MaxJobAttempts)
	}
	msg, err := encode(j.ID, j.ContentType, j.Body, j.Metadata)
	if err != nil {
		return nil, err
	}
	msg.Metadata[millrace.MetadataType] = j.Type
	msg.Metadata[millrace.HeaderJobDue] = time.Now().Add(max(j.Delay, 0)).UTC().Format(time.RFC3339Nano)
	delete(msg.Metadata, millrace.HeaderJobTimeout)
	delete(msg.Metadata, millrace.HeaderJobAttempts)
	if j.Timeout != 0 {
		msg.Metadata[millrace.HeaderJobTimeout] = j.Timeout.String()
	}
	if j.Attempts != 0 {
		msg.Metadata[millrace.HeaderJobAttempts] = strconv.Itoa(j.Attempts)
	}
	return msg, nil
}
