package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/topology/deadletter"
)

const targetRows = 20

// target is one of a replay's, under --json.
type target struct {
	deadletter.Target
	Warning string `json:"warning,omitempty"`
}

func registerTo(cmd *cobra.Command, to *string) {
	cmd.Flags().Var(textValue(to), "to", "send to this `QUEUE`, in place of the one that failed")
}

func (r *reader) checkTo(to string) error {
	if to == r.queue.Name() {
		return usagef("--to names the dead-letter queue itself: give a queue that a service consumes")
	}
	return nil
}

// findTargets fails if none of the letters could be sent.
func (r *reader) findTargets(ctx context.Context, p *deadletter.Preview, to string) (targets []target, _ error) {
	found, err := r.queue.Targets(ctx, p, to)
	if err != nil {
		return nil, err
	}
	for _, t := range found {
		if t.Missing && to != "" {
			return nil, fmt.Errorf("--to: there is no queue %s, so nothing was changed", t)
		}
		targets = append(targets, target{t, t.Warning()})
	}
	if !slices.ContainsFunc(targets, target.isSomewhere) {
		return nil, errors.New("what was chosen does not say where it failed, so nothing was changed: name a queue with --to")
	}
	return targets, nil
}

func (t target) isSomewhere() bool { return t.Exchange != "" || t.Key != "" }

// showTargets says where a replay would go.
func (r *reader) showTargets(ctx context.Context, p *deadletter.Preview, to string) ([]target, error) {
	targets, err := r.findTargets(ctx, p, to)
	if err == nil {
		r.noteTargets(targets)
	}
	return targets, err
}

func (r *reader) noteTargets(targets []target) {
	table := r.noteTable("COUNT", "GOES TO", "CONSUMERS")
	var warnings []string
	for i, t := range targets {
		if t.Warning != "" {
			warnings = append(warnings, t.Warning)
		}
		if i >= targetRows {
			continue
		}
		name, consumers := t.String(), ""
		if t.Assumed && t.isSomewhere() {
			name += " (assumed)"
		}
		if t.Consumers >= 0 {
			consumers = strconv.Itoa(t.Consumers)
		}
		_ = table.add(strconv.Itoa(t.Count), name, consumers) // notes do not fail
	}
	if _ = table.flush(); len(targets) > targetRows {
		r.notef("  and %s, which --json lists", count(len(targets)-targetRows, "more destination"))
	}
	for _, warning := range warnings[:min(len(warnings), targetRows)] {
		r.notef("Warning: %s", warning)
	}
	if len(warnings) > targetRows {
		r.notef("There are %d more warnings, which --json lists.", len(warnings)-targetRows)
	}
}

func replayQuestion(targets []target) string {
	n, names := 0, []string(nil)
	for _, t := range targets {
		if !t.isSomewhere() {
			continue
		}
		if n += t.Count; len(names) <= previewRows && !slices.Contains(names, t.String()) {
			names = append(names, t.String())
		}
	}
	return fmt.Sprintf("Replay %s to %s?", letters(n), someOf(names))
}

// remarkOnPace says how long a replay of n letters takes, and what --max-returns will miss.
func (r *reader) remarkOnPace(o deadletter.ReplayOptions, n int) {
	const longest = 100 * 365 * 24 * time.Hour // fits a Duration
	switch seconds := float64(n-1) / o.Pace.Rate; {
	case o.Pace.Rate > 0 && seconds >= 10:
		r.notef("At %v a second it takes about %v.", o.Pace.Rate, time.Duration(min(seconds, longest.Seconds()))*time.Second)
	case o.Pace.Rate == 0 && o.Pace.MaxReturns > 0:
		r.notef("Warning: Without --rate, the replay is likely to be over before any has come back, and --max-returns then stops nothing.")
	}
	if o.To != "" && o.To != r.queue.WorkQueue() && o.Pace.MaxReturns > 0 {
		r.notef("Warning: --max-returns watches only %s, and misses what %s parks elsewhere.", r.queue.Name(), o.To)
	}
}
