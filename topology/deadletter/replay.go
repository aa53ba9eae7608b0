package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/millrace-go/millrace/internal/backoff"
)

const (
	progressInterval = 200 * time.Millisecond

	// paceSlack is the lateness that a paced replay makes up for, as timers are not exact.
	paceSlack = 10 * time.Millisecond
)

// ErrReturning means that a replay stopped because of [Pace.MaxReturns].
var ErrReturning = errors.New("deadletter: replayed messages keep coming back")

// Pace slows or stops a replay. Its zero value does neither.
type Pace struct {
	// Rate is the most messages a second.
	Rate float64

	// MaxReturns stops the replay once this many of the messages that it sent are dead
	// letters of this queue again. Other failures do not count. Messages take as long
	// to come back as their retries do, so set a Rate too.
	MaxReturns int
}

func (p Pace) check() error {
	if (p.Rate == 0 || p.Rate >= 0.001) && !math.IsInf(p.Rate, 0) && p.MaxReturns >= 0 {
		return nil
	}
	return fmt.Errorf("deadletter: Pace is %+v: use a Rate from 0.001 and a positive MaxReturns, or 0 for none", p)
}

// ReplayOptions change how [Queue.ReplayWith] replays. The zero value changes nothing.
type ReplayOptions struct {
	Pace Pace

	// To is a queue that gets all the letters. It must exist. Default: each goes to
	// its own [Letter.Destination].
	To string

	// Body replaces that of the one letter that the filter chooses. It is text as
	// [Letter.Text] gives it, and must pass [Letter.CheckEdit]. Default: no change.
	Body []byte

	// OnProgress is called about five times a second, also while a slow replay waits,
	// and once at the end, on the caller's goroutine. Default: the Config's.
	OnProgress func(Pass)
}

// Replay is [Queue.ReplayWith] with only a pace.
func (q *Queue) Replay(ctx context.Context, f Filter, pace Pace) (Pass, error) {
	return q.ReplayWith(ctx, f, ReplayOptions{Pace: pace})
}

// ReplayWith sends each dead letter that f chooses back to where it failed, with fresh
// attempts. Each is removed once the broker has confirmed its copy. Those that fail
// again are left for another replay. A long replay makes several passes, so it may
// outlast the broker's consumer timeout.
//
// A letter stays if it has no destination, if that is missing, or if it is larger than
// the broker now takes. The error says so, and the rest go on.
func (q *Queue) ReplayWith(ctx context.Context, f Filter, o ReplayOptions) (total Pass, err error) {
	if err := cmp.Or(o.Pace.check(), q.checkTo(o.To)); err != nil {
		return Pass{}, err
	}
	if err := q.requireQueue(ctx, o.To); err != nil {
		return Pass{}, err
	}
	if err := q.vet(ctx, true, f); err != nil {
		return Pass{}, err
	}
	if o.Body != nil {
		if f, total, err = q.onlyLetter(ctx, f, o.Body); err != nil {
			return total, err
		}
	}
	r := &replay{ReplayOptions: o, ctx: ctx, reported: time.Now()}
	if r.OnProgress == nil {
		r.OnProgress = q.config.OnProgress
	}
	total, err = q.eachShard(ctx, f, func(shard *Queue, f Filter) (Pass, bool, error) {
		s := newShardReplay(r, shard)
		defer s.sender.close()
		err := s.run(f)
		r.finished.add(s.total)
		// Letters that are stranded do not keep the next shard from its turn.
		return s.total, s.begun && err != nil, errors.Join(err, s.strandedError())
	})
	if o.OnProgress != nil {
		o.OnProgress(total)
	}
	if err == nil && o.Body != nil && total.Removed == 0 {
		err = errGone
	}
	return total, err
}

// replay is what the shards and passes of one call share: the pace and the counts.
type replay struct {
	ReplayOptions
	ctx context.Context

	nextAt, reported time.Time
	finished         Pass // on earlier shards
	returned         int
}

// spend sets the time of the next copy.
func (r *replay) spend() {
	if r.Pace.Rate == 0 {
		return
	}
	if now := time.Now(); r.nextAt.Before(now.Add(-paceSlack)) {
		r.nextAt = now // a stall earns no burst
	}
	r.nextAt = r.nextAt.Add(time.Duration(float64(time.Second) / r.Pace.Rate))
}

// sleep waits for until, or for the next report of progress if that is sooner.
func (r *replay) sleep(until time.Time) error {
	if !backoff.Sleep(r.ctx, min(time.Until(until), progressInterval)) {
		return context.Cause(r.ctx)
	}
	return nil
}

// report takes the counts of the present shard.
func (r *replay) report(shard Pass) {
	if r.OnProgress != nil && time.Since(r.reported) >= progressInterval {
		r.reported = time.Now()
		shard.add(r.finished)
		r.OnProgress(shard)
	}
}
