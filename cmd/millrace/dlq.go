package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func (a *app) dlqCommand() *cobra.Command {
	cmd := group("dlq", "Look at, replay, delete, export and import dead letters",
		a.listCommand(), a.showCommand(), a.statsCommand(), a.replayCommand(), a.deleteCommand(), a.exportCommand(), a.importCommand())
	cmd.Example = `  millrace dlq stats orders
  millrace dlq show orders --cause CAUSE
  millrace dlq replay orders --cause CAUSE --rate 50 --max-returns 20`
	return cmd
}

// source holds the flags that say which dead-letter queue is meant.
type source struct {
	dlq          string
	allowForeign bool
}

func (s *source) registerName(cmd *cobra.Command) {
	cmd.Flags().Var(textValue(&s.dlq), "dlq", "the dead-letter queue's `NAME` (default QUEUE.dlq)")
}

func (s *source) registerForeign(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&s.allowForeign, "allow-foreign", false, "read a queue that Millrace did not declare, whose delivery limit may delete messages")
}

func (s *source) config(conn millrace.Connection, queue string) deadletter.Config {
	return deadletter.Config{
		Connection: conn, AllowForeign: s.allowForeign, Logger: slog.New(slog.DiscardHandler),
		Queue: topology.Queue{Name: queue, DeadLetter: topology.DeadLetter{Queue: s.dlq}},
	}
}

// reader is a dead-letter queue, and the part of it that a command's flags choose.
type reader struct {
	*app
	source
	filter    deadletter.Filter
	allQueues bool

	queue  *deadletter.Queue
	doing  string // labels the progress
	onTick func()
	others int // letters that matched, but failed in another work queue
}

// readerCommand completes a command that makes passes over the queue of its first argument.
func (a *app) readerCommand(cmd *cobra.Command, run func(ctx context.Context, r *reader, args []string) error) *cobra.Command {
	r := &reader{app: a, doing: "Reading"}
	r.registerName(cmd)
	r.registerForeign(cmd)
	registerFilter(cmd, &r.filter)
	cmd.Flags().BoolVar(&r.allQueues, "all-queues", false, "with --dlq, also those that failed in other work queues than QUEUE")
	if cmd.Args == nil {
		cmd.Args = arguments(1, 1)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := r.open(cmd.Context(), args[0]); err != nil {
			return err
		}
		return r.advise(run(cmd.Context(), r, args[1:]), args[0])
	}
	return cmd
}

func (r *reader) open(ctx context.Context, queue string) error {
	if f := r.filter; !f.Until.IsZero() && f.Since.After(f.Until) {
		return usagef("--since (%s) is later than --until (%s): swap them", stamp(f.Since), stamp(f.Until))
	}
	conn, err := r.reach(ctx)
	if err != nil {
		return err
	}
	config := r.config(conn, queue)
	config.OnProgress = r.progress
	if r.queue, err = deadletter.New(config); err != nil {
		return usagef("%w", err)
	}
	if r.allowForeign {
		r.notef("Warning: each look counts as a delivery. If %s has a delivery limit (20 by default on RabbitMQ 4), the broker deletes what passes it.", r.queue.Name())
	}
	if r.dlq != "" && !r.allQueues {
		r.keepTo(queue)
	}
	return nil
}

// keepTo leaves alone what other services have in a shared dead-letter queue.
func (r *reader) keepTo(queue string) {
	var own []string
	for _, level := range (topology.Queue{Name: queue, Priorities: true}).Levels() {
		own = append(own, level.Name)
	}
	r.filter.Match = func(l deadletter.Letter) bool {
		if slices.Contains(own, l.Queue) {
			return true
		}
		r.others++
		return false
	}
}

func (r *reader) progress(p deadletter.Pass) {
	if r.onTick != nil {
		r.onTick()
	}
	r.progressf("%s: looked at %d of %d, %d matched", r.doing, p.Seen, p.Total, p.Matched)
}

// remark says what a pass did not cover.
func (r *reader) remark(p deadletter.Pass) {
	if p.OtherReaders {
		r.notef("Warning: another reader holds part of %s, and that part was not seen. Stop its consumers to see all.", r.queue.Name())
	}
	if r.others > 0 {
		r.notef("Left out %s of other work queues than %s; --all-queues takes them in.", letters(r.others), r.queue.WorkQueue())
		r.others = 0
	}
}

// tally says how many the pass chose.
func (r *reader) tally(p deadletter.Pass) string {
	switch name := r.queue.Name(); {
	case p.Total == 0:
		return "No dead letters in " + name
	case p.Matched == p.Total:
		return fmt.Sprintf("%s in %s", letters(p.Total), name)
	case p.Matched == 0:
		return fmt.Sprintf("No match among the %s in %s", letters(p.Total), name)
	default:
		return fmt.Sprintf("%d of the %s in %s", p.Matched, letters(p.Total), name)
	}
}

// conclude ends a pass that only looked.
func (r *reader) conclude(p deadletter.Pass, err error) error {
	if r.remark(p); err == nil && !r.json {
		r.notef("%s.", r.tally(p))
	}
	return err
}

// advise adds the way out, in the command's terms, to an error of the library.
func (s *source) advise(err error, queue string) error {
	work, suffixed := strings.CutSuffix(queue, ".dlq")
	switch {
	case errors.Is(err, deadletter.ErrForeign):
		return fmt.Errorf("%w\nOr accept that risk with --allow-foreign, and export the queue first", err)
	case s.dlq != "" && errors.Is(err, topology.ErrMissing):
		return fmt.Errorf("%w\nThat name came from --dlq", err)
	case errors.Is(err, topology.ErrMissing) && suffixed:
		return fmt.Errorf("%w\nQUEUE is the work queue's name: try %q", err, work)
	case errors.Is(err, topology.ErrMissing):
		return fmt.Errorf("%w\nIf its dead-letter queue has another name, give that with --dlq", err)
	}
	return err
}
