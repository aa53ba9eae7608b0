package batch

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/wire"
)

// search makes the calls for one batch. A failure of a call as a whole may be any member's fault:
//
//   - At their first failure, all are retried. Mostly it was the dependency.
//   - At a later one, each half is called, and the search goes on in those that fail. If both do,
//     one member of each runs alone. If nothing has succeeded by then, the others are retried.
//   - A member that would be parked instead of retried is never blamed with others. The search
//     goes on until it has succeeded, or has failed alone.
type search struct {
	*Handler
	ctx      context.Context
	deadline time.Time // for starting a further call
	counted  atomic.Bool

	outcomes []outcome // not yet passed on
	progress bool      // a member has had an outcome of its own
	works    bool      // a member has succeeded, so this is no outage
	sampled  bool
}

type outcome struct {
	member *Member
	err    error
}

// failure is that of a call as a whole.
type failure struct {
	members []*Member
	err     error
	took    time.Duration
}

func (s *search) run(members []*Member, until time.Time) {
	f := s.try(members)
	if s.deadline = time.Now().Add(s.patience); !until.IsZero() && until.Add(-f.took).Before(s.deadline) {
		s.deadline = until.Add(-f.took) // the last call may fail as slowly
	}
	repeated := slices.ContainsFunc(f.members, func(m *Member) bool { return m.failedBefore })
	// Else a bad message in each of a few batches would open the breaker, with no success between them.
	if inARow := s.failing.Swap(len(f.members) > 0); inARow && s.stack.Breaker != nil {
		repeated = true
	}
	if _, askedToWait := errtype.As[*millrace.RetryError](f.err); !repeated || askedToWait {
		f = s.retryAllThatCan(f)
	}
	s.narrow(f)
}

// try makes one call, and returns the members that it leaves without an outcome.
func (s *search) try(members []*Member) failure {
	r, took := s.call(s.ctx, members)
	f := failure{err: r.rest, took: took}
	for i, m := range members {
		switch own := r.named[i]; {
		case own != nil && s.ctx.Err() != nil: // the cancellation may be its cause, and may not have reached m yet
			s.giveBack(m, delivery.Interrupted(errors.New(wire.ErrorText(own))), took)
		case own != nil:
			s.settle(m, own, took)
		case r.rest == nil:
			s.settle(m, nil, took)
		case isFree(r.rest):
			s.progress = true // else such calls could go on past the deadline
			s.giveBack(m, r.rest, took)
		case s.ctx.Err() != nil:
			s.giveBack(m, delivery.Interrupted(r.rest), took)
		case len(members) == 1:
			s.settle(m, r.rest, took)
		default:
			f.members = append(f.members, m)
		}
	}
	return f
}

// isFree reports whether err spends no attempt.
func isFree(err error) bool {
	_, excused := errtype.As[delivery.ExcusedError](err)
	_, kept := errtype.As[delivery.KeptError](err)
	asked, retry := errtype.As[*millrace.RetryError](err)
	return excused || kept || retry && asked.Err == nil
}

// narrow calls parts of a failed call's members.
func (s *search) narrow(f failure) {
	if len(f.members) == 0 {
		return
	}
	// Halves need two calls at each level before any member is known to be bad. If calls
	// are too slow for that, each member runs alone, so that every call settles one.
	size := (len(f.members) + 1) / 2
	if levels := bits.Len(uint(len(f.members))); time.Until(s.deadline)/time.Duration(2*levels) < f.took {
		size = 1
	}
	var failed []failure
	for part := range slices.Chunk(f.members, size) {
		if again := s.tryAgain(part, f); len(again.members) > 0 {
			failed = append(failed, again)
		}
	}
	if len(failed) > 1 && !s.sampled {
		s.sample(failed)
	}
	for _, again := range failed {
		if len(failed) > 1 && !s.works {
			again = s.retryAllThatCan(again)
		}
		s.narrow(again)
	}
}

// sample tells an outage from several bad members. It takes those that it runs out of failed.
func (s *search) sample(failed []failure) {
	s.sampled = true
	for i := 0; i < len(failed) && !s.works; i++ {
		f := &failed[i]
		last := len(f.members) - 1
		s.tryAgain(f.members[last:], *f)
		f.members = f.members[:last]
	}
}

// tryAgain is try for members that have been in a call that failed.
func (s *search) tryAgain(members []*Member, after failure) failure {
	s.flush()
	var admitted []*Member
	for _, m := range members {
		switch {
		case s.ctx.Err() != nil || chans.IsClosed(m.control.Stopping()) || m.control.Context().Err() != nil:
			s.giveBack(m, delivery.Interrupted(after.err), after.took)
		case (s.progress || len(admitted) > 0) && time.Now().After(s.deadline): // permits can take long too
			// Only its text, since it is no verdict on this message.
			s.giveBack(m, delivery.ExcusedError{Err: errors.New("there was no time to run it apart from its batch, which failed: " + wire.ErrorText(after.err))}, after.took)
		case !m.control.Permit():
			s.giveBack(m, delivery.Interrupted(fmt.Errorf("%w, after its batch failed", delivery.ErrNoPermit)), after.took)
		default:
			admitted = append(admitted, m)
		}
	}
	if len(admitted) == 0 {
		return failure{}
	}
	return s.try(admitted)
}

// retryAllThatCan returns the members that the failure would park.
func (s *search) retryAllThatCan(f failure) failure {
	f.members = slices.DeleteFunc(f.members, func(m *Member) bool {
		retried := s.wouldRetry(f.err, m.attempt)
		if retried {
			m.control.Leave(delivery.Membership{Took: f.took, Shared: true, Counted: &s.counted})
			s.outcomes = append(s.outcomes, outcome{m, f.err})
		}
		return retried
	})
	return f
}

// settle is for an outcome of m's own.
func (s *search) settle(m *Member, err error, took time.Duration) {
	m.own, s.progress, s.works = true, true, s.works || err == nil
	s.giveBack(m, err, took)
}

// giveBack has m leave with err at the next flush.
func (s *search) giveBack(m *Member, err error, took time.Duration) {
	m.control.Leave(delivery.Membership{Took: took, Counted: &s.counted})
	s.outcomes = append(s.outcomes, outcome{m, err})
}

func (s *search) flush() {
	for _, o := range s.outcomes {
		o.member.end(o.err)
	}
	s.outcomes = nil
}
