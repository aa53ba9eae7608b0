package ui

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	maxOpened    = 64 // queues that were neither configured nor found, each of which may keep a snapshot
	ownerTimeout = 30 * time.Second
)

var errNoQueue = errors.New("the page does not show that queue")

// open reads the names in an address as the dlq commands read QUEUE and --dlq, so that both
// choose the same letters. Either may be empty. The dead-letter queue must be one that the page shows.
func (s *surveyor) open(ctx context.Context, work, dlq string) (*deadletter.Queue, error) {
	shown := s.shown(ctx, work, dlq)
	if shown == nil {
		return nil, errNoQueue
	}
	if work == "" {
		conn := shown.Config().Connection
		asking, cancel := context.WithTimeout(ctx, ownerTimeout)
		defer cancel()
		owner, err := survey.OwnerOf(asking, conn, dlq)
		if err != nil && len(conn.Shards) == 0 { // else the reading names the shard that is down, and reads the others
			return nil, err
		}
		if work = owner; owner != "" {
			if dlq == owner+".dlq" {
				dlq = ""
			}
			if own := s.shown(ctx, owner, dlq); own != nil && own.Name() == shown.Name() {
				shown = own
			}
		}
	}
	if shown.WorkQueue() == work && (dlq == "" || dlq == givenName(shown)) {
		return shown, nil
	}
	config := shown.Config()
	if shown.WorkQueue() != work {
		config.Queue = topology.Queue{Name: work}
	}
	config.Queue.DeadLetter.Queue = dlq
	q, err := deadletter.New(config)
	if err != nil {
		return nil, errNoQueue // no queue has such a name
	}
	key := queueKey{work, dlq}
	if earlier, found := s.opened.Get(key); found {
		return earlier, nil
	}
	s.opened.Add(key, q)
	return q, nil
}

// givenName is empty if the dead-letter queue is known only as QUEUE.dlq.
func givenName(q *deadletter.Queue) string { return q.Config().Queue.DeadLetter.Queue }

// shown returns the configured or found queue that has these names, or else one that has the
// same dead-letter queue, or nil.
func (s *surveyor) shown(ctx context.Context, work, dlq string) *deadletter.Queue {
	name := cmp.Or(dlq, work+".dlq")
	configured := func(is func(*deadletter.Queue) bool) *deadletter.Queue {
		if i := slices.IndexFunc(s.configured, is); i >= 0 {
			return s.configured[i]
		}
		return nil
	}
	own := cmp.Or(
		configured(func(q *deadletter.Queue) bool { return q.WorkQueue() == work && q.Name() == name }),
		configured(func(q *deadletter.Queue) bool { return q.WorkQueue() == work && work != "" && dlq == "" }),
	)
	if own != nil {
		return own
	}
	beside, b := configured(func(q *deadletter.Queue) bool { return q.Name() == name }), s.brokers[0]
	if !b.finds {
		return beside
	}
	q, isOld := b.open(work, dlq)
	if q == nil && beside == nil || isOld {
		_, _ = b.take(ctx, nil) // if that fails, the queue's own page says why
		q, _ = b.open(work, dlq)
	}
	return cmp.Or(q, beside)
}
