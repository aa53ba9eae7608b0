package consume

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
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

func (s *startup) isOver() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.over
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
	if link.IsChannelLimit(err) {
		return false // it may pass, which checkChannels judges
	}
	if errors.Is(err, topology.ErrConflict) || errors.Is(err, topology.ErrMissing) || link.IsLimit(err) {
		return true
	}
	e, ok := errtype.As[*amqp.Error](err)
	if !ok || !e.Server {
		return false
	}
	switch e.Code {
	case amqp.AccessRefused, amqp.ResourceLocked, amqp.PreconditionFailed, amqp.NotAllowed, amqp.NotImplemented:
		return true
	}
	return false
}

var queueLimit = regexp.MustCompile(`queue limit in vhost ['"](.*)['"] \((\d{1,9})\) is reached`)

// withQueueLimitFix adds the command that makes room for config's queues, if err is a vhost's max-queues.
func withQueueLimitFix(err error, config *Config) error {
	e, ok := errtype.As[*amqp.Error](err)
	if !ok {
		return err
	}
	match := queueLimit.FindStringSubmatch(e.Reason)
	if match == nil {
		return err
	}
	limit, _ := strconv.Atoi(match[2])   // the pattern bounds it
	plan, _ := config.Stack.Queue.Plan() // it was validated
	return fmt.Errorf(`%w; the fix: raise the vhost's limit by up to %d for this queue and its side queues, and repeat any others that it has: `+
		`rabbitmqctl set_vhost_limits -p '%s' '{"max-queues": %d}'`, err, len(plan.Queues), strings.ReplaceAll(match[1], "'", `'\''`), limit+len(plan.Queues))
}
