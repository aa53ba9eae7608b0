package ui

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/millrace-go/millrace/topology/deadletter"
)

var (
	errStopped = errors.New("it was stopped from the page")
	errClosing = errors.New("the page was shut down")
)

// job is one confirmed replay or deletion. It outlives the request that began it.
type job struct {
	// These are set before it starts, and never changed.
	id, action string
	on         *selection
	previewed  int
	options    deadletter.ReplayOptions
	trial      *trial // if it tries the first few
	remote     string
	began      time.Time
	stop       context.CancelCauseFunc
	ended      chan struct{}

	endedAt time.Time // set before ended is closed

	mu      sync.Mutex
	pass    deadletter.Pass
	err     error
	stopped error // why, if it was cut short
}

// work makes a job's change.
type work func(context.Context, *job) (deadletter.Pass, error)

func (j *job) run(ctx context.Context, log *slog.Logger, do work) {
	log = log.With("action", j.action, "queue", j.on.Name(), "filter", j.on.Encode(), "previewed", j.previewed, "remote", j.remote)
	if o := j.options; j.action == actionReplay {
		log = log.With("rate", o.Pace.Rate, "max_returns", o.Pace.MaxReturns, "to", o.To, "edited", o.Body != nil)
	}
	log = log.With("all_queues", j.on.All)
	log.InfoContext(ctx, "millrace: a change from the page began")
	pass, err := do(ctx, j)

	var stopped error
	if cause := context.Cause(ctx); cause != nil && (errors.Is(err, cause) || errors.Is(err, context.Canceled)) {
		// Errors are joined by line ends, and any other is still worth showing.
		if stopped = cause; !strings.Contains(err.Error(), "\n") {
			err = nil
		}
	}
	j.mu.Lock()
	j.pass, j.err, j.stopped = pass, err, stopped
	j.mu.Unlock()
	switch {
	case err != nil:
		log.ErrorContext(ctx, "millrace: a change from the page failed", "removed", pass.Removed, "error", line(err))
	case stopped != nil:
		log.WarnContext(ctx, "millrace: a change from the page was stopped", "removed", pass.Removed, "why", stopped)
	default:
		log.InfoContext(ctx, "millrace: a change from the page ended", "removed", pass.Removed)
	}
}

// apply replays or deletes what f chooses.
func (j *job) apply(ctx context.Context, f deadletter.Filter) (deadletter.Pass, error) {
	if j.action == actionDelete {
		// A deletion reports no progress of its own, but removes each letter that it chooses.
		var chosen deadletter.Pass
		match := f.Match
		f.Match = func(l deadletter.Letter) bool {
			j.report(chosen)
			ok := match == nil || match(l)
			if ok {
				chosen.Removed++
			}
			return ok
		}
		return j.on.Delete(ctx, f)
	}
	options := j.options
	options.OnProgress = j.report
	return j.on.ReplayWith(ctx, f, options)
}

func (j *job) report(pass deadletter.Pass) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.pass = pass
}

func (j *job) hasEnded() bool {
	select {
	case <-j.ended:
		return true
	default:
		return false
	}
}

// progress is a job as it is now.
type progress struct {
	deadletter.Pass
	ID, Action, To, Rate, By string
	Selection                *selection
	Previewed, MaxReturns    int
	Began                    time.Time
	Ended, Edited            bool
	Left                     string // about how long, if it has a rate
	Error                    *failure
	Stopped                  string
	Returning                bool // it stopped because the letters came back
}

func (j *job) progress() progress {
	p := progress{
		ID: j.id, Action: j.action, To: j.options.To, By: hostname(j.remote), Selection: j.on, Previewed: j.previewed,
		MaxReturns: j.options.Pace.MaxReturns, Began: j.began, Ended: j.hasEnded(), Edited: j.options.Body != nil,
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	p.Pass, p.Returning = j.pass, errors.Is(j.err, deadletter.ErrReturning)
	if rate := j.options.Pace.Rate; rate > 0 {
		p.Rate, p.Left = strconv.FormatFloat(rate, 'f', -1, 64), span(int64(float64(p.Previewed-p.Removed)/rate)+1)
	}
	p.Error = failureOf(j.err)
	if j.stopped != nil {
		p.Stopped = j.stopped.Error()
	}
	return p
}
