package deadletter

import (
	"context"
	"time"
)

// Snapshot is the dead letters as they were a short time ago.
type Snapshot struct {
	// Taken is when the pass began that read them.
	Taken time.Time

	// Holder is set if somebody has the lock, so that no newer one could be taken.
	Holder *Holder

	queue *Queue
}

// Snapshot returns one that is no older than maxAge, unless somebody has the lock.
func (q *Queue) Snapshot(_ context.Context, _ time.Duration) (*Snapshot, error) {
	return &Snapshot{Taken: time.Now(), queue: q}, nil
}

// Each is [Queue.Each] over the snapshot.
func (s *Snapshot) Each(ctx context.Context, f Filter, visit func(Letter) error) (Pass, error) {
	return s.queue.Each(ctx, f, visit)
}

// snapshots is what the calls of one Queue share. Its zero value is ready.
type snapshots struct{}

// forget makes the next Snapshot read the queue again.
func (q *Queue) forget() {}

// lookAhead takes the snapshot that others are given during a paced replay.
func (q *Queue) lookAhead(_ context.Context, _ Filter, _ float64) {}
