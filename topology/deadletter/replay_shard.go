package deadletter

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// longestPass is how long a pass goes on sending. RabbitMQ advises against a consumer
// timeout under five minutes; a replay learns of a shorter one by meeting it.
const longestPass = 4 * time.Minute

// shardReplay makes the passes of a replay on one shard. The first pass fixes which
// letters are chosen, so that later ones leave alone what has arrived or come back.
type shardReplay struct {
	*replay
	queue   *Queue
	sender  *sender
	returns *returns // nil without MaxReturns
	longest time.Duration

	ceiling int           // of the delivery limit, if a trial has failed unnoticed
	looked  time.Duration // how long the last pass that left letters at risk read ahead

	begun   bool
	total   Pass
	current *replayPass
	left    multiset // chosen and still to be sent; nil until a pass has seen them all

	stranded int
	obstacle error // of the first that is stranded
}

func newShardReplay(r *replay, shard *Queue) *shardReplay {
	q := *shard
	s := &shardReplay{replay: r, queue: &q, longest: longestPass, ceiling: noLimit}
	s.sender = newSender(r.ctx, q.config.Connection, s.progress)
	q.config.OnProgress = func(Pass) { s.progress() }
	if r.Pace.MaxReturns > 0 {
		s.returns = newReturns()
	}
	return s
}

func (s *shardReplay) run(f Filter) error {
	for lastTurn := time.Now(); ; {
		p, err := s.pass(f)
		resumable, pause := s.left != nil && s.ctx.Err() == nil, time.Duration(0)
		switch {
		case p != nil && resumable && p.Removed > 0 && p.timedOut():
			// The broker takes a moment to have the letters ready again.
			s.longest, pause = p.lasted/2, quiet
		case p == nil && resumable && errors.Is(err, ErrBusy) && time.Since(lastTurn) < 2*longestPass:
			pause = progressInterval
		case err != nil:
			return err
		}
		if len(s.left) == 0 {
			return nil
		}
		if p != nil {
			lastTurn = time.Now()
		}
		for until := time.Now().Add(max(pause, time.Until(s.nextAt))); time.Now().Before(until); s.progress() {
			if err := s.sleep(until); err != nil {
				return err
			}
		}
		left := maps.Clone(s.left)
		f = Filter{Limit: left.size(), Match: func(l Letter) bool { return left.take(keyOf(&l)) }}
	}
}

// pass makes one. The result is nil if it did not get its turn.
func (s *shardReplay) pass(f Filter) (*replayPass, error) {
	expected := s.left.size()
	if s.Pace.Rate > 0 {
		rough := f
		rough.Match = nil // which may count what it chooses
		if err := s.queue.lookAhead(s.ctx, rough, s.Pace.Rate); err != nil {
			return nil, err
		}
	}
	counts, err := s.queue.runOn(s.ctx, "replaying", f, func(p *pass) error {
		s.current = newReplayPass(s, p)
		return s.current.run()
	})
	p := s.current
	if s.current = nil; p == nil {
		return nil, err
	}
	s.total, s.begun = s.with(counts), true
	if p.leftSome {
		s.ceiling, s.looked = min(s.ceiling, p.ceiling), time.Since(p.aheadSince)
	}
	if p.sawAll {
		s.total.Matched -= max(expected-p.Matched, 0) // someone else removed those between two passes
		s.left = p.pending
	}
	return p, err
}

// strand notes that a letter stays, while the rest go on.
func (s *shardReplay) strand(why error) {
	s.stranded, s.obstacle = s.stranded+1, cmp.Or(s.obstacle, why)
}

func (s *shardReplay) strandedError() error {
	if s.stranded == 0 {
		return nil
	}
	return fmt.Errorf("deadletter: %d were not replayed and stay in %q, the first for this reason: %w", s.stranded, s.queue.name, s.obstacle)
}

// with returns the counts so far. Later passes see the same letters again.
func (s *shardReplay) with(latest Pass) Pass {
	if s.begun {
		latest.Total, latest.Seen, latest.Matched = 0, 0, 0
	}
	latest.add(s.total)
	return latest
}

func (s *shardReplay) progress() {
	if s.current == nil {
		s.report(s.total)
	} else {
		s.report(s.with(s.current.Pass))
	}
}

// isConsumerTimeout reports whether the broker closed a channel for holding a message too long.
func isConsumerTimeout(e *amqp.Error) bool {
	return e != nil && e.Code == amqp.PreconditionFailed && strings.Contains(e.Reason, "timed out")
}
