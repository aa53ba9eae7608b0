package ui

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync"
	"time"
)

const (
	maxRunning = 16
	maxJobs    = 256 // that are remembered
)

var errTooManyJobs = fmt.Errorf("%d replays and deletions are running", maxRunning)

// jobs owns the goroutines of the changes that are running, and remembers the
// latest that have ended.
type jobs struct {
	log *slog.Logger

	mu      sync.Mutex
	all     []*job // oldest first
	closed  bool
	running sync.WaitGroup
}

// start runs j, unless its form was sent before: then it returns that job. Of ctx,
// only the values count, so that a closed tab cannot cut a change short.
func (js *jobs) start(ctx context.Context, j *job, do work) (*job, error) {
	js.mu.Lock()
	defer js.mu.Unlock()
	running := 0
	for _, other := range js.all {
		if other.id == j.id {
			return other, nil
		}
		if !other.hasEnded() {
			running++
		}
	}
	switch {
	case js.closed:
		return nil, errClosing
	case running >= maxRunning:
		return nil, errTooManyJobs
	case len(js.all) >= maxJobs:
		oldest := slices.IndexFunc(js.all, (*job).hasEnded)
		js.all = slices.Delete(js.all, oldest, oldest+1)
	}
	ctx, j.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	j.began, j.ended = time.Now(), make(chan struct{})
	js.all = append(js.all, j)
	js.running.Go(func() {
		defer close(j.ended)
		defer j.stop(nil)
		j.run(ctx, js.log, do)
		j.endedAt = time.Now()
	})
	return j, nil
}

// find returns nil unless the job is known, and is on the queue of s.
func (js *jobs) find(s *selection, id string) *job {
	js.mu.Lock()
	defer js.mu.Unlock()
	for _, j := range js.all {
		if j.id == id && j.on.Name() == s.Name() {
			return j
		}
	}
	return nil
}

// runningOn lists the jobs on the dead-letter queue of s, or on any if s is nil.
func (js *jobs) runningOn(s *selection) (list []progress) {
	js.mu.Lock()
	defer js.mu.Unlock()
	for _, j := range js.all {
		if !j.hasEnded() && (s == nil || j.on.Name() == s.Name()) {
			list = append(list, j.progress())
		}
	}
	return list
}

// sinceChangeBeside is the time since the dead-letter queue of s was changed through
// another work queue's page. The snapshot of s knows only of its own changes.
func (js *jobs) sinceChangeBeside(s *selection) time.Duration {
	js.mu.Lock()
	defer js.mu.Unlock()
	since := time.Duration(math.MaxInt64)
	for _, j := range js.all {
		switch {
		case j.on.Name() != s.Name() || j.on.Queue == s.Queue:
		case j.hasEnded():
			since = min(since, time.Since(j.endedAt))
		default:
			return 0
		}
	}
	return since
}

// shutdown takes no more jobs, and returns once all have ended. One with a rate
// could take hours, so it is stopped at once. The others have until ctx ends.
func (js *jobs) shutdown(ctx context.Context) error {
	js.mu.Lock()
	js.closed = true
	all := slices.Clone(js.all)
	js.mu.Unlock()
	for _, j := range all {
		if j.options.Pace.Rate > 0 {
			j.stop(errClosing)
		}
	}
	var err error
	for _, j := range all {
		select {
		case <-j.ended:
		case <-ctx.Done():
			if j.stop(errClosing); j.options.Pace.Rate == 0 && !j.hasEnded() {
				err = errors.New("ui: a change was stopped before its end: dead letters that were not yet replayed or deleted stay in their queue")
			}
		}
	}
	js.running.Wait() // a pass that is cancelled has a bound of its own on handing back
	return err
}
