package consume

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/topology"
)

// shardGrace is how long a start-up waits for other shards once one is ready.
const shardGrace = time.Second

// startup is the time in which a refusal by the broker is final.
type startup struct {
	shards  int
	late    int // shards that were not waited for
	changed chan struct{}

	mu      sync.Mutex
	over    bool
	refusal error
}

// signal says that a source may have become ready.
func (s *startup) signal() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// fail ends the start-up with err, and reports false if it is too late for that.
func (s *startup) fail(shard string, err error) bool {
	defer s.signal()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.over && s.refusal == nil {
		if s.refusal = err; shard != "" {
			s.refusal = fmt.Errorf("shard %q: %w", shard, err)
		}
	}
	return !s.over
}

// result ends the start-up, if last is set, and returns its refusal.
func (s *startup) result(last bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.over = last && s.refusal == nil
	return s.refusal
}

// await waits until some shard is ready, and briefly for the rest, so that a
// refusal is noticed. behind counts those that are not.
func (s *startup) await(stopping context.Context, last bool, behind func() int) error {
	var grace <-chan time.Time
	for {
		n := behind()
		switch err := s.result(false); {
		case err != nil:
			return err
		case stopping.Err() != nil:
			return ErrStopped
		case n <= s.late:
			return s.result(last)
		case n < s.shards && grace == nil:
			grace = time.After(shardGrace)
		}
		select {
		case <-grace:
			s.late = n
			return s.result(last)
		case <-s.changed:
		case <-stopping.Done():
		}
	}
}

// isRefusal reports whether trying again would give the same error.
func isRefusal(err error) bool {
	if errors.Is(err, topology.ErrConflict) || errors.Is(err, topology.ErrMissing) || link.IsLimit(err) {
		return true
	}
	e, ok := errtype.As[*amqp.Error](err)
	if !ok || !e.Server || link.IsChannelLimit(e) {
		return false
	}
	switch e.Code {
	case amqp.AccessRefused, amqp.ResourceLocked, amqp.PreconditionFailed, amqp.NotAllowed, amqp.NotImplemented:
		return true
	}
	return false
}
