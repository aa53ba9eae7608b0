package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/internal/choose"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// reader is a dead-letter queue, and the part of it that a command's flags choose.
type reader struct {
	*app
	source
	terms choose.Terms

	queue  *deadletter.Queue
	choice *choose.Choice
	filter deadletter.Filter // the choice's

	doing  string // labels the progress
	onTick func()

	stale    staleness
	remarked bool // on the choice, which holds for all of a command's passes
	vanished int
}

// staleness is what each line of JSON gains when it comes from a snapshot.
type staleness struct {
	AsOf   time.Time          `json:"as_of,omitzero"`
	Holder *deadletter.Holder `json:"holder,omitempty"`
}

// readerCommand completes a command that makes passes over the queue of its first
// argument, or of --dlq. Any other arguments are ids.
func (a *app) readerCommand(cmd *cobra.Command, run func(ctx context.Context, r *reader, ids []string) error) *cobra.Command {
	r := &reader{app: a, doing: "Reading"}
	r.registerName(cmd)
	r.registerForeign(cmd)
	a.registerManagement(cmd)
	registerFilter(cmd, &r.terms)
	check := cmd.Args
	if check == nil {
		check = arguments(1, 1)
	}
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		for _, arg := range args {
			if strings.TrimSpace(arg) == "" {
				return usagef("an argument is empty: %s", cmd.UseLine())
			}
		}
		if len(args) == 0 && r.dlq != "" {
			return nil
		}
		if len(args) == 1 && r.dlq != "" && cmd.Name() == "edit" {
			args = []string{r.dlq, args[0]}
		}
		return check(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		args, err := r.operands(cmd.Context(), cmd.Name(), args)
		if err != nil {
			return r.end(r.advise(err, ""))
		}
		r.terms.IDs = append(r.terms.IDs, args[1:]...)
		r.terms.Deleting = cmd.Name() == "delete"
		if cmd.Name() == "show" && len(r.terms.IDs) == 0 {
			r.terms.Limit = cmp.Or(r.terms.Limit, 1)
		}
		if err = r.open(cmd.Context(), args[0]); err == nil {
			err = run(cmd.Context(), r, args[1:])
		}
		return r.end(r.advise(err, args[0]))
	}
	return cmd
}

func (r *reader) open(ctx context.Context, queue string) error {
	now := time.Now()
	if err := r.terms.Check(now); err != nil {
		return err
	}
	conn, err := r.reach(ctx)
	if err != nil {
		return err
	}
	config, err := r.locate(ctx, r.source, conn, queue)
	if err != nil {
		return err
	}
	config.OnProgress = r.progress
	if r.queue, err = deadletter.New(config); err != nil {
		return usagef("%w", err)
	}
	if r.choice, err = choose.New(r.queue, r.terms, now); err != nil {
		return err
	}
	if r.filter = r.choice.Filter; r.choice.Times() != "" {
		r.notef("%s", r.choice.Times())
	}
	return nil
}

// end gives a command the error that its passes call for.
func (r *reader) end(err error) error {
	if refusal, ok := errtype.As[*choose.Error](err); ok {
		return usagef("--%w", refusal)
	}
	if e, ok := errtype.As[*deadletter.VanishedError](err); ok {
		return fmt.Errorf("%w\n%s", err, r.rescue(e.Export))
	}
	if err == nil && r.vanished > 0 {
		return fmt.Errorf("%s vanished from %s", letters(r.vanished), r.queue.Name())
	}
	return err
}

func (r *reader) progress(p deadletter.Pass) {
	if r.onTick != nil {
		r.onTick()
	}
	r.progressf("%s: looked at %d of %d, %d matched", r.doing, p.Seen, p.Total, p.Matched)
}

// each visits the chosen letters as they are now, waiting for the lock if need be.
func (r *reader) each(ctx context.Context, visit func(deadletter.Letter) error) (deadletter.Pass, error) {
	return r.choice.Each(ctx, r.queue, visit)
}

// look is each, but does not wait for somebody else's lock if there is a snapshot.
func (r *reader) look(ctx context.Context, visit func(deadletter.Letter) error) (deadletter.Pass, error) {
	if holder, _ := r.queue.Holder(ctx); holder == nil { // the pass meets the same failure
		return r.each(ctx, visit)
	}
	snapshot, err := r.queue.Snapshot(ctx, 0)
	if err != nil {
		return deadletter.Pass{}, err
	}
	if snapshot.Holder != nil {
		r.stale = staleness{snapshot.Taken.UTC(), snapshot.Holder}
		r.notef("This is a snapshot from %v ago, as %s is held by %s.", max(time.Since(snapshot.Taken), 0).Round(time.Second), r.queue.Name(), snapshot.Holder)
	}
	return r.choice.Each(ctx, snapshot, visit)
}

// vet settles the choice's doubts, for a command whose pass is the library's own.
func (r *reader) vet(ctx context.Context) error {
	if !r.choice.InDoubt() {
		return nil
	}
	defer r.choice.Reset()
	pass, err := r.each(ctx, func(deadletter.Letter) error { return nil })
	r.remarkVanished(pass)
	return err
}

// remark says what a pass did not cover, and what the filters missed.
func (r *reader) remark(p deadletter.Pass) {
	if r.remarkVanished(p); p.OtherReaders {
		r.notef("Warning: another reader holds part of %s, and that part was not seen. Stop its consumers to see all. If it has none, its TTL or length limit removed that part.", r.queue.Name())
	}
	if r.remarked {
		return
	}
	r.remarked = true
	for _, hint := range r.choice.Hints() {
		r.notef("%s", hint)
	}
	if n := r.choice.LeftOut(); n > 0 {
		r.notef("Left out %s of other work queues than %s; --all-queues takes them in.", letters(n), r.queue.WorkQueue())
	}
}

func (r *reader) remarkVanished(p deadletter.Pass) {
	if r.vanished += p.Vanished; p.Vanished > 0 {
		r.notef("WARNING: %s VANISHED from %s while it was read. Check the queue for a delivery limit, a TTL, a length limit or a consumer.", letters(p.Vanished), r.queue.Name())
	}
}

// tally says how many the pass chose.
func (r *reader) tally(p deadletter.Pass) string {
	switch name := r.queue.Name(); {
	case p.Total == 0 && (p.OtherReaders || r.vanished > 0 || r.stale.Holder != nil):
		return "Nothing could be seen in " + name + ", which may not be empty"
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

// missed is the error of a command that was asked for certain letters, and did not find all.
func (r *reader) missed(p deadletter.Pass) error {
	switch missing := r.choice.MissingIDs(); {
	case len(missing) > 0:
		return fmt.Errorf("no match for %q among the %s in %s: 'dlq list' shows their ids", missing, letters(p.Total), r.queue.Name())
	case p.Matched == 0:
		return fmt.Errorf("no match among the %s in %s", letters(p.Total), r.queue.Name())
	}
	return nil
}
