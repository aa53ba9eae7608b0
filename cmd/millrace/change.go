package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	previewRows = 5
	maxRefs     = 1_000_000 // beyond so many, only the count binds a change to its preview
)

// change is a pass that removes dead letters, and the words for it.
type change struct {
	action, doing, done string
	question            func(p preview) string
	apply               func(f deadletter.Filter) (deadletter.Pass, error)
}

func (a *app) replayCommand() *cobra.Command {
	var c consent
	var pace deadletter.Pace
	cmd := a.readerCommand(&cobra.Command{
		Use: "replay QUEUE", Short: "Send dead letters back to the queue that failed",
		Long: `Send dead letters back to the queue that failed, with fresh attempts. It shows the
count and asks first. Each is removed only once the broker has confirmed its copy, so
stopping midway loses nothing. Those that fail again wait for another replay.`,
		Example: `  millrace dlq replay orders --cause CAUSE --limit 10
  millrace dlq replay orders --category transient --rate 50 --max-returns 20
  millrace dlq replay orders --id order-17 --yes`,
		PreRunE: func(*cobra.Command, []string) error {
			if pace.Rate == 0 || pace.Rate >= 0.001 {
				return nil
			}
			return usagef("--rate is %v: give messages a second, from 0.001", pace.Rate)
		},
	}, func(ctx context.Context, r *reader, _ []string) error {
		return r.change(ctx, c, change{
			action: "replay", doing: "Replaying", done: "Replayed",
			question: func(p preview) string { return fmt.Sprintf("Replay %s to %s?", letters(p.Matched), p.queueNames()) },
			apply:    func(f deadletter.Filter) (deadletter.Pass, error) { return r.queue.Replay(ctx, f, pace) },
		})
	})
	c.register(cmd)
	cmd.Flags().Float64Var(&pace.Rate, "rate", 0, "at most `N` messages a second")
	cmd.Flags().Var(positiveValue(&pace.MaxReturns), "max-returns", "stop once `N` new dead letters have arrived; use it with --rate")
	return cmd
}

func (a *app) deleteCommand() *cobra.Command {
	var c consent
	cmd := a.readerCommand(&cobra.Command{
		Use: "delete QUEUE", Short: "Delete dead letters, for good",
		Long: "Delete dead letters, for good. It shows the count and asks first.\n'dlq export' with the same filters keeps a copy.",
		Example: `  millrace dlq delete orders --reason malformed --dry-run
  millrace dlq delete orders --until 30d`,
	}, func(ctx context.Context, r *reader, _ []string) error {
		return r.change(ctx, c, change{
			action: "delete", doing: "Deleting", done: "Deleted",
			question: func(p preview) string {
				return fmt.Sprintf("Delete %s of %s, for good?", letters(p.Matched), p.queueNames())
			},
			apply: func(f deadletter.Filter) (deadletter.Pass, error) { return r.queue.Delete(ctx, f) },
		})
	})
	c.register(cmd)
	return cmd
}

func (r *reader) change(ctx context.Context, c consent, ch change) error {
	p, err := r.preview(ctx)
	if err != nil {
		return err
	}
	o := outcome{Action: ch.action, DeadLetterQueue: r.queue.Name(), DryRun: c.dryRun, Matched: p.Matched, OtherReaders: p.OtherReaders}
	if c.dryRun || p.Matched == 0 { // a Limit of 0 would choose all
		return r.report(o, ch.done, nil)
	}
	if err := r.confirm(ctx, c, os.Stdin, ch.question(p)); err != nil {
		return err
	}

	// The count keeps out what has arrived since. The refs do so even if someone
	// else has removed part of what was shown.
	f := r.filter
	if f.Limit = p.Matched; p.Matched <= maxRefs {
		f.Match = func(l deadletter.Letter) bool { return p.refs[l.Ref] }
	}
	r.doing = ch.doing
	pass, err := ch.apply(f)
	if pass.OtherReaders && !p.OtherReaders {
		r.remark(pass)
	}
	if err == nil && pass.Matched < p.Matched {
		r.notef("%s had gone since the preview.", letters(p.Matched-pass.Matched))
	}
	if ctx.Err() != nil && errors.Is(err, context.Cause(ctx)) {
		err = fmt.Errorf("%w\nThe rest stay in %s", err, r.queue.Name())
	}
	o.Changed, o.OtherReaders = pass.Removed, o.OtherReaders || pass.OtherReaders
	return r.report(o, ch.done, err)
}

// preview is what a filter chose when the person was asked.
type preview struct {
	deadletter.Pass
	refs   map[string]bool
	queues map[string]bool // those that failed; one more than is shown, at most
}

func (r *reader) preview(ctx context.Context) (p preview, err error) {
	p.refs, p.queues = map[string]bool{}, map[string]bool{}
	var causes deadletter.Groups
	p.Pass, err = r.queue.Each(ctx, r.filter, func(l deadletter.Letter) error {
		if causes.Add(l); len(p.refs) < maxRefs {
			p.refs[l.Ref] = true
		}
		if len(p.queues) <= previewRows {
			p.queues[l.Queue] = true
		}
		return nil
	})
	if r.remark(p.Pass); err != nil {
		return p, err
	}
	r.notef("%s.", r.tally(p.Pass))
	t, groups := r.noteTable("COUNT", "CAUSE", "REASON", "ERROR"), causes.List()
	for _, g := range groups[:min(len(groups), previewRows)] {
		_ = t.add(strconv.Itoa(g.Count), g.Cause, string(g.Reason), clip(g.Pattern, errorWidth)) // notes do not fail
	}
	if err = t.flush(); len(groups) > previewRows {
		r.notef("  and %s", count(len(groups)-previewRows, "more cause"))
	}
	return p, err
}

func (p preview) queueNames() string {
	names := slices.Sorted(maps.Keys(p.queues))
	if len(names) > previewRows {
		names[previewRows] = "and more"
	}
	return strings.Join(names, ", ")
}
