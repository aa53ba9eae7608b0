// Package deadletter shows why messages were parked, and replays, deletes,
// exports and imports them. It needs only the broker.
//
// AMQP cannot browse a queue. So each call makes one pass: it takes every dead
// letter that was there when it began, without acking, and hands those that stay
// back in their order. The broker has them throughout, so a crash loses none.
// Before that would run them into a delivery limit, it replaces them by copies.
package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

var (
	// ErrBusy means that another pass over the queue did not end in time.
	ErrBusy = errors.New("deadletter: another reader holds the queue")

	// ErrForeign means that looking could delete messages; see [Config.AllowForeign].
	ErrForeign = errors.New("deadletter: the queue may have a delivery limit")

	// ErrVanished matches a [VanishedError].
	ErrVanished = errors.New("deadletter: the queue's delivery limit removed dead letters")
)

// VanishedError has dead letters that a delivery limit removed from the queue,
// and that the broker took no copy of.
type VanishedError struct {
	Queue string
	Count int

	// Export has them, for [Queue.Import]. It is also logged.
	Export []byte

	cause error
}

func (e *VanishedError) Error() string {
	return fmt.Sprintf("%v: %d of %q, which could not be put back: %v", ErrVanished, e.Count, e.Queue, e.cause)
}

func (e *VanishedError) Unwrap() []error { return []error{ErrVanished, e.cause} }

// Config sets up a [Queue]. Connection is required, and Queue.Name or
// Queue.DeadLetter.Queue.
type Config struct {
	// Connection says how to reach the broker.
	Connection millrace.Connection

	// Queue is the work queue. Of its options, only DeadLetter.Queue matters,
	// and for [Queue.Inspect] those that name other queues. It needs no Name for a
	// dead-letter queue whose messages say where they failed.
	Queue topology.Queue

	// AllowForeign reads a quorum queue that may have a delivery limit even if the
	// account cannot write the copies that avoid it. Each pass counts as a delivery,
	// and RabbitMQ 4 deletes a message after 20 unless that limit is lifted.
	// Default: [ErrForeign].
	AllowForeign bool

	// Management is the API that shows the queue's policies. Default: none is used.
	Management *Management

	// Reader names who is reading, to those who have to wait. Default: the user,
	// host and id of this process.
	Reader string

	// Patience is how long a call waits for a broker that is down, or for another
	// pass to end. Default: 10 s.
	Patience time.Duration

	// OnProgress is called about five times a second during a pass. Default: none.
	OnProgress func(Pass)

	// Logger receives warnings, and the results of automatic replays. Default:
	// slog's default logger.
	Logger *slog.Logger
}

// Queue is the dead-letter queue of one work queue. Each call has a connection
// of its own, so it needs no closing and is safe for concurrent use.
type Queue struct {
	config Config
	name   string
	shard  string // if config has been narrowed to one

	memory    *memory
	snapshots *snapshots
	topics    *topics
}

// New checks the config. It does not connect.
func New(config Config) (*Queue, error) {
	if err := cmp.Or(config.Connection.Validate(), validateQueue(config.Queue), config.Management.validate(config.Connection)); err != nil {
		return nil, err
	}
	if config.Patience != 0 && config.Patience < time.Millisecond {
		return nil, fmt.Errorf("deadletter: Config.Patience is %v: use a duration such as 10*time.Second, or 0 for the default", config.Patience)
	}
	config.Patience = cmp.Or(config.Patience, 10*time.Second)
	config.Logger = cmp.Or(config.Logger, slog.Default())
	return &Queue{config: config, name: config.Queue.WithDefaults().DeadLetter.Queue, memory: &memory{}, snapshots: &snapshots{}, topics: &topics{}}, nil
}

func validateQueue(q topology.Queue) error {
	if q.Name == "" && q.DeadLetter.Queue != "" {
		return wire.CheckShort("deadletter: the dead-letter queue's name", q.DeadLetter.Queue)
	}
	return q.Validate()
}

// Config is the queue's own, with its defaults filled in.
func (q *Queue) Config() Config { return q.config }

// Name is the dead-letter queue's.
func (q *Queue) Name() string { return q.name }

// WorkQueue is the work queue's name, or "" if the Config has none.
func (q *Queue) WorkQueue() string { return q.config.Queue.Name }

// Inspect reads the state of the work queue and its side queues, without a pass.
func (q *Queue) Inspect(ctx context.Context) ([]topology.QueueState, error) {
	ctx, cancel := context.WithTimeout(ctx, q.config.Patience)
	defer cancel()
	if q.WorkQueue() != "" {
		return topology.Inspect(ctx, q.config.Connection, q.config.Queue)
	}
	states, err := topology.Inspect(ctx, q.config.Connection, topology.Queue{Name: q.name})
	states = slices.DeleteFunc(states, func(s topology.QueueState) bool { return s.Name != q.name })
	for i := range states {
		states[i].Role = topology.RoleDeadLetter
	}
	return states, err
}

// Pass counts what one call did. It is true even beside an error.
type Pass struct {
	Total   int `json:"total"`   // dead letters that were ready when it began
	Seen    int `json:"seen"`    // those that it has looked at
	Matched int `json:"matched"` // those that the filter chose
	Removed int `json:"removed"` // those that were replayed or deleted

	// Copied counts dead letters that stay, and were replaced by copies because
	// handing them back would have neared the queue's delivery limit.
	Copied int `json:"copied,omitempty"`

	// Vanished counts dead letters that the broker did not have ready again once
	// the pass had handed them back.
	Vanished int `json:"vanished,omitempty"`

	// OtherReaders is true if a consumer held or took part of the queue, which
	// this pass then did not see.
	OtherReaders bool `json:"other_readers"`
}

func (p *Pass) add(other Pass) {
	p.Total, p.Seen, p.Matched, p.Removed = p.Total+other.Total, p.Seen+other.Seen, p.Matched+other.Matched, p.Removed+other.Removed
	p.Copied, p.Vanished, p.OtherReaders = p.Copied+other.Copied, p.Vanished+other.Vanished, p.OtherReaders || other.OtherReaders
}

// Each calls visit for every dead letter that f chooses, oldest first. An error
// from visit ends that, and is returned. Nothing is removed.
func (q *Queue) Each(ctx context.Context, f Filter, visit func(Letter) error) (Pass, error) {
	return q.run(ctx, "reading", f, func(p *pass) error {
		return p.each(func(l *Letter) error { return visit(*l) })
	})
}

// Delete removes the dead letters that f chooses, for good.
func (q *Queue) Delete(ctx context.Context, f Filter) (Pass, error) {
	return q.run(ctx, "deleting", f, func(p *pass) error {
		return p.each(func(l *Letter) error { return p.remove(l.raw.DeliveryTag) })
	})
}
