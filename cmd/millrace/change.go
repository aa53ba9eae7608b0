package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/topology/deadletter"
)

const previewRows = 5

// change is a pass that removes dead letters, and the words for it.
type change struct {
	action, doing, done string

	// explain adds to the preview and the outcome what only this change has.
	explain func(p *preview, o *outcome) (question string, _ error)
	apply   func(f deadletter.Filter) (deadletter.Pass, error)
}

func (a *app) replayCommand() *cobra.Command {
	var c consent
	var options deadletter.ReplayOptions
	cmd := a.readerCommand(&cobra.Command{
		Use: "replay QUEUE", Short: "Send dead letters back to the queue that failed",
		Long: `Send dead letters back to the queue that failed, with fresh attempts. It shows the
count and where they will go, and asks first. Each is removed only once the broker has
confirmed its copy, so stopping midway loses nothing. For a kill under a delivery limit,
see docs/dead-letters.md#delivery-limits. Those that fail again wait for another replay.`,
		Example: `  millrace dlq replay orders --cause CAUSE --limit 10
  millrace dlq replay orders --category transient --rate 50 --max-returns 20
  millrace dlq replay orders --id order-17 --to orders-v2 --yes`,
		PreRunE: func(*cobra.Command, []string) error {
			if rate := options.Pace.Rate; rate == 0 || rate >= 0.001 && !math.IsInf(rate, 0) {
				return nil
			}
			return usagef("--rate is %v: give messages a second, from 0.001", options.Pace.Rate)
		},
	}, func(ctx context.Context, r *reader, _ []string) error { return r.replay(ctx, c, options) })
	c.register(cmd)
	registerTo(cmd, &options.To)
	cmd.Flags().Float64Var(&options.Pace.Rate, "rate", 0, "at most `N` messages a second")
	cmd.Flags().Var(positiveValue(&options.Pace.MaxReturns), "max-returns", "stop once `N` of the replayed have failed again; use it with --rate")
	return cmd
}

func (r *reader) replay(ctx context.Context, c consent, options deadletter.ReplayOptions) error {
	if err := r.checkTo(options.To); err != nil {
		return err
	}
	return r.change(ctx, c, change{
		action: "replay", doing: "Replaying", done: "Replayed",
		explain: func(p *preview, o *outcome) (_ string, err error) {
			if o.Targets, err = r.showTargets(ctx, &p.Preview, options.To); err != nil {
				return "", err
			}
			if options.To != "" {
				r.notef("Where they failed: %s.", p.originNames())
			}
			r.remarkOnPace(options, p.Count())
			options.OnProgress = func(pass deadletter.Pass) { r.replayProgress(pass, p.Count()) }
			return replayQuestion(o.Targets), nil
		},
		apply: func(f deadletter.Filter) (deadletter.Pass, error) { return r.queue.ReplayWith(ctx, f, options) },
	})
}

func (r *reader) replayProgress(p deadletter.Pass, of int) {
	if p.Removed == 0 {
		r.progress(p)
	} else {
		r.progressf("Replaying: %d of %d", p.Removed, of)
	}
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
			explain: func(p *preview, _ *outcome) (string, error) {
				if n := p.UnknownOrigin(); n > 0 {
					r.notef("Warning: The origin of %s is unknown, and may be another service.", letters(n))
				}
				return fmt.Sprintf("Delete %s of %s, for good?", letters(p.Count()), p.originNames()), nil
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
	o := r.outcomeOf(ch.action, c, p)
	if p.Count() == 0 {
		return r.report(o, ch.done, nil)
	}
	question, err := ch.explain(p, &o)
	if err != nil {
		return err
	}
	if c.dryRun {
		return r.report(o, ch.done, nil)
	}
	if err := r.confirm(ctx, c, os.Stdin, question); err != nil {
		return err
	}

	r.doing = ch.doing
	pass, err := ch.apply(p.Bind(deadletter.Filter{}))
	r.remark(deadletter.Pass{Vanished: pass.Vanished, OtherReaders: pass.OtherReaders && !p.pass.OtherReaders})
	if err == nil && pass.Matched < p.Count() {
		r.notef("%s had gone since the preview.", letters(p.Count()-pass.Matched))
	}
	if ctx.Err() != nil && errors.Is(err, context.Cause(ctx)) {
		err = fmt.Errorf("%w\nThe rest stay in %s", err, r.queue.Name())
	}
	o.Changed, o.OtherReaders = pass.Removed, o.OtherReaders || pass.OtherReaders
	return r.report(o, ch.done, err)
}

func (r *reader) outcomeOf(action string, c consent, p *preview) outcome {
	return outcome{
		Action: action, DeadLetterQueue: r.queue.Name(), DryRun: c.dryRun,
		Matched: p.Count(), OtherReaders: p.pass.OtherReaders, UnknownOrigin: p.UnknownOrigin(),
	}
}

// preview is what a filter chose when the person was asked.
type preview struct {
	deadletter.Preview
	pass    deadletter.Pass
	origins map[string]bool // the queues that failed; one more than is shown, at most
}

func (r *reader) preview(ctx context.Context) (p *preview, err error) {
	p = &preview{origins: map[string]bool{}}
	p.pass, err = r.each(ctx, func(l deadletter.Letter) error {
		if p.Add(l); len(p.origins) <= previewRows {
			if l.QueueAssumed {
				l.Queue = ""
			}
			p.origins[cmp.Or(l.Queue, "unknown origin")] = true
		}
		return nil
	})
	if r.remark(p.pass); err != nil {
		return p, err
	}
	r.notef("%s.", r.tally(p.pass))
	t, groups := r.noteTable("COUNT", "CAUSE", "REASON", "ERROR"), p.Groups()
	for _, g := range groups[:min(len(groups), previewRows)] {
		pattern := clip(g.Pattern, errorWidth)
		if g.Site != "" {
			pattern += " at " + clip(g.Site, errorWidth)
		}
		_ = t.add(strconv.Itoa(g.Count), g.Cause, string(g.Reason), pattern) // notes do not fail
	}
	if err = t.flush(); len(groups) > previewRows {
		r.notef("  and %s", count(len(groups)-previewRows, "more cause"))
	}
	return p, err
}

func (p *preview) originNames() string { return someOf(slices.Sorted(maps.Keys(p.origins))) }

// someOf lists the first names.
func someOf(names []string) string {
	if len(names) > previewRows {
		names = append(names[:previewRows:previewRows], "and more")
	}
	return strings.Join(names, ", ")
}
