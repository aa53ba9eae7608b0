package deadletter

import (
	"cmp"
	"context"
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

// Holder is whoever has a queue's lock. If it does not say who it is, all its
// fields are zero.
type Holder struct {
	Who     string    `json:"who,omitempty"`   // its Config.Reader
	Doing   string    `json:"doing,omitempty"` // such as "reading" or "replaying"
	Since   time.Time `json:"since,omitzero"`
	Total   int       `json:"total"`   // dead letters that were ready when it began
	Removed int       `json:"removed"` // those that it has replayed or deleted so far
}

// String reads as "ann@desk (pid 7), replaying for 2m5s".
func (h Holder) String() string {
	if h.Who == "" {
		return "an unnamed reader (an earlier release, or one that may not publish)"
	}
	return fmt.Sprintf("%s, %s for %v", h.Who, cmp.Or(h.Doing, "reading"), max(time.Since(h.Since), 0).Round(time.Second))
}

type readerKey struct{}

// WithReader names who is reading for the calls that get the returned context,
// in place of [Config.Reader].
func WithReader(ctx context.Context, who string) context.Context {
	return context.WithValue(ctx, readerKey{}, who)
}

// Holder says who has the lock, or nil if nobody has. It takes no lock.
func (q *Queue) Holder(ctx context.Context) (*Holder, error) {
	if len(q.lockName()) > wire.MaxShortString {
		return nil, nil
	}
	for _, shard := range q.shards() {
		conn, err := shard.dial(ctx)
		if err != nil {
			return nil, err
		}
		err = call(conn.Channel, func(ch *amqp.Channel) error {
			_, err := ch.QueueDeclarePassive(q.lockName(), false, false, true, false, nil)
			return err
		})
		if conn.Close(); codeOf(err) == amqp.ResourceLocked {
			return &Holder{}, nil
		}
	}
	return nil, nil
}
