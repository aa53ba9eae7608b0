package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/millrace-go/millrace/internal/backoff"
)

// ErrReturning means that a replay stopped because of [Pace.MaxReturns].
var ErrReturning = errors.New("deadletter: replayed messages keep coming back")

// Pace slows or stops a replay. Its zero value does neither.
type Pace struct {
	// Rate is the most messages a second.
	Rate float64

	// MaxReturns stops the replay once this many new dead letters have arrived.
	// They take as long to come back as their retries do, so set a Rate too.
	MaxReturns int
}

func (p Pace) check() error {
	if (p.Rate == 0 || p.Rate >= 0.001) && p.MaxReturns >= 0 {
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
	// and once at the end, on the caller's goroutine. Default: none.
	OnProgress func(Pass)
}

// Replay is [Queue.ReplayWith] with only a pace.
func (q *Queue) Replay(ctx context.Context, f Filter, pace Pace) (Pass, error) {
	return q.ReplayWith(ctx, f, ReplayOptions{Pace: pace})
}

// ReplayWith sends the dead letters that f chooses back to where they failed.
func (q *Queue) ReplayWith(ctx context.Context, f Filter, o ReplayOptions) (total Pass, err error) {
	if err := cmp.Or(o.Pace.check(), q.checkTo(o.To)); err != nil {
		return Pass{}, err
	}
	if o.Body != nil {
		if f, total, err = q.onlyLetter(ctx, f, o.Body); err != nil {
			return total, err
		}
	}
	return q.run(ctx, "replaying", f, func(p *pass) error {
		if o.To != "" {
			if err := p.requireQueue(ctx, o.To); err != nil {
				return err
			}
		}
		r := &replay{pass: p, Pace: o.Pace, o: o, sender: newSender(ctx, p.config.Connection)}
		defer r.sender.close()
		err := p.each(r.send)
		err = errors.Join(err, r.sender.settle(0))
		if r.obstacle != nil {
			err = errors.Join(err, fmt.Errorf("deadletter: %d were not replayed and stay in %q, the first for this reason: %w", r.stranded, q.name, r.obstacle))
		}
		return err
	})
}

type replay struct {
	*pass
	Pace
	o      ReplayOptions
	sender *sender

	nextAt, asked time.Time
	stranded      int
	obstacle      error // of the first that is stranded
}

func (r *replay) send(l *Letter) error {
	if r.o.OnProgress != nil {
		r.o.OnProgress(r.Pass)
	}
	if r.Rate > 0 {
		if time.Until(r.nextAt) > 10*time.Millisecond {
			if err := r.sender.settle(0); err != nil {
				return err
			}
		}
		if !backoff.Sleep(r.ctx, time.Until(r.nextAt)) {
			return context.Cause(r.ctx)
		}
		if lagging := time.Now().Add(-10 * time.Millisecond); r.nextAt.Before(lagging) {
			r.nextAt = time.Now() // a stall earns no burst
		}
		r.nextAt = r.nextAt.Add(time.Duration(float64(time.Second) / r.Rate))
	}
	if err := r.checkReturns(); err != nil {
		return err
	}
	msg, err := l.replayCopy(r.o.To, r.o.Body)
	if err != nil {
		return err
	}
	tag := l.raw.DeliveryTag
	return r.sender.send(r.redirect(l.Destination(), r.o.To), msg, l.Source == SourceLadder, func(err error) error {
		switch {
		case err == nil:
			return r.remove(tag)
		case concernsOnlyIt(err):
			r.stranded, r.obstacle = r.stranded+1, cmp.Or(r.obstacle, err)
			return nil
		}
		return fmt.Errorf("deadletter: the replay stopped, and the rest stay in %q: %w", r.name, err)
	})
}

func (r *replay) checkReturns() error {
	if r.MaxReturns == 0 || time.Since(r.asked) < 20*time.Millisecond {
		return nil
	}
	r.asked = time.Now()
	r.watchdog.Reset(stuck)
	defer r.watchdog.Stop()
	ready, err := r.ready()
	if arrived := ready - (r.Total - r.taken); err == nil && arrived >= r.MaxReturns {
		return fmt.Errorf("%w: %d new dead letters since the replay began: fix the cause first", ErrReturning, arrived)
	}
	return err
}
