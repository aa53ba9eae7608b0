package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/topology"
)

// AutoConfig says which dead letters are replayed without a person, and when.
type AutoConfig struct {
	// Categories are those that are replayed. Default: transient.
	Categories []millrace.Category

	// Delays are the times from a failure to the first replay, the second, and so
	// on. After the last, the message stays. Default: 1 min, 10 min and 1 hour.
	Delays []time.Duration

	// Interval is the time between passes. Default: 30 s.
	Interval time.Duration

	// Pace is that of each pass.
	Pace Pace
}

// AutoReplay replays until ctx ends, and then returns nil. Any number of replicas
// may run it. It rides out faults, and fails only on a wrong config, refused
// credentials or [ErrForeign]. A message that killed its process is never replayed.
func (q *Queue) AutoReplay(ctx context.Context, c AutoConfig) error {
	if len(c.Categories) == 0 {
		c.Categories = []millrace.Category{millrace.CategoryTransient}
	}
	if len(c.Delays) == 0 {
		c.Delays = []time.Duration{time.Minute, 10 * time.Minute, time.Hour}
	}
	if c.Interval = cmp.Or(c.Interval, 30*time.Second); min(c.Interval, slices.Min(c.Delays)) < time.Millisecond {
		return fmt.Errorf("deadletter: AutoConfig has Interval %v and Delays %v: use durations such as time.Minute", c.Interval, c.Delays)
	}
	if err := c.Pace.check(); err != nil {
		return err
	}
	due := Filter{Categories: c.Categories, Match: func(l Letter) bool {
		return l.Reason != millrace.ReasonCrash && l.Replays < len(c.Delays) && time.Since(l.Last) >= c.Delays[l.Replays]
	}}
	for worked := false; ; {
		pass, err := q.replayDue(ctx, due, c.Pace)
		switch worked = worked || err == nil; {
		case ctx.Err() != nil:
			return nil
		case !worked && (errors.Is(err, ErrForeign) || errors.Is(err, millrace.ErrAccessRefused)):
			return err
		case err != nil && !errors.Is(err, ErrBusy) && (worked || !errors.Is(err, topology.ErrMissing)):
			q.config.Logger.Warn("millrace: an automatic replay failed", "queue", q.name, "replayed", pass.Removed, "error", err)
		case pass.Removed > 0:
			q.config.Logger.Info("millrace: replayed automatically", "queue", q.name, "replayed", pass.Removed)
		}
		if !backoff.Sleep(ctx, c.Interval) {
			return nil
		}
	}
}

// replayDue counts first if there is a rate, since a long replay prepares a snapshot for others.
func (q *Queue) replayDue(ctx context.Context, due Filter, pace Pace) (Pass, error) {
	if pace.Rate > 0 {
		pass, err := q.Each(ctx, due, func(Letter) error { return nil })
		if err != nil || pass.Matched == 0 {
			return pass, err
		}
		due.Limit = pass.Matched
	}
	return q.Replay(ctx, due, pace)
}
