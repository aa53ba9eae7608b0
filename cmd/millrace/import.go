package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func (a *app) importCommand() *cobra.Command {
	var s source
	var c consent
	cmd := &cobra.Command{
		Use: "import QUEUE [FILE]", Short: "Put exported dead letters into the dead-letter queue",
		Args: func(cmd *cobra.Command, args []string) error {
			if s.dlq != "" {
				return arguments(0, 2)(cmd, args)
			}
			return arguments(1, 2)(cmd, args)
		},
		Long: `Put exported dead letters into the dead-letter queue, behind those that it has.
It checks the whole file, shows the count and asks first: a bad line imports nothing.
The letters may be indented or in a JSON array, as jq writes them.
Without a FILE, or with "-", it reads standard input. With --dlq, QUEUE may be left out.`,
		Example: `  millrace dlq import orders orders.jsonl
  gunzip -c cause.jsonl.gz | millrace dlq import orders --yes`,
		ValidArgsFunction: func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
			if len(args) == 1 || len(args) == 0 && s.dlq != "" {
				return nil, cobra.ShellCompDirectiveDefault
			}
			return nil, cobra.ShellCompDirectiveNoFileComp
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			queue, path, err := a.importOperands(cmd.Context(), s, args)
			if err != nil {
				return err
			}
			if path == "-" && !slices.Contains(args, "-") && isTerminal(os.Stdin) {
				return usagef("name the export's file, or pipe it in")
			}
			return s.advise(a.importFile(cmd.Context(), s, c, queue, path), queue)
		},
	}
	s.registerName(cmd)
	c.register(cmd)
	return cmd
}

func (a *app) importFile(ctx context.Context, s source, c consent, queue, path string) error {
	conn, err := a.reach(ctx)
	if err != nil {
		return err
	}
	config, err := a.locate(ctx, s, conn, queue)
	if err != nil {
		return err
	}
	config.OnProgress = func(p deadletter.Pass) { a.progressf("Importing: %d of %d", p.Seen, p.Total) }
	q, err := deadletter.New(config)
	if err != nil {
		return usagef("%w", err)
	}
	depth, err := depthOf(ctx, q)
	if err != nil {
		return err
	}

	file, release, err := openExport(ctx, path)
	if err != nil {
		return err
	}
	defer release()
	answers := os.Stdin
	if path == "-" {
		// Standard input is used up, but the person may still be at a terminal.
		if path = "standard input"; a.terminal {
			if tty, err := os.Open("/dev/tty"); err == nil {
				defer tty.Close()
				answers = tty
			}
		}
	}
	n, err := await(ctx, 0, func() (int, error) { return deadletter.CheckExport(file) })
	if err != nil {
		return fmt.Errorf("nothing was imported from %s: %w", path, err)
	}
	if n == 0 {
		return fmt.Errorf("nothing was imported: %s is empty, so its export failed or matched nothing", path)
	}
	a.notef("%s in %s; %s has %d now.", letters(n), path, q.Name(), depth)

	o := outcome{Action: "import", DeadLetterQueue: q.Name(), DryRun: c.dryRun, Matched: n}
	if c.dryRun {
		return a.report(o, "Imported", nil)
	}
	if err := a.confirm(ctx, c, answers, fmt.Sprintf("Import %s to %s?", letters(n), q.Name())); err != nil {
		return err
	}
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return err
	}
	o.Changed, err = q.Import(ctx, file)
	return a.report(o, "Imported", err)
}

func depthOf(ctx context.Context, q *deadletter.Queue) (int, error) {
	states, err := q.Inspect(ctx)
	if err != nil {
		return 0, err
	}
	for _, state := range states {
		if state.Name == q.Name() && state.Exists {
			return state.Messages, nil
		}
	}
	return 0, fmt.Errorf("%w: dead-letter queue %q: check the work queue's name and the vhost", topology.ErrMissing, q.Name())
}

// openExport returns a file that can be read twice: a pipe is spooled to one.
func openExport(ctx context.Context, path string) (_ *os.File, release func(), err error) {
	in := os.Stdin
	if path != "-" {
		if in, err = await(ctx, 0, func() (*os.File, error) { return os.Open(path) }); err != nil {
			return nil, nil, err
		}
		if info, err := in.Stat(); err == nil && info.Mode().IsRegular() {
			return in, func() { _ = in.Close() }, nil
		}
		defer in.Close()
	}
	spool, err := os.CreateTemp("", "millrace-import-*")
	if err != nil {
		return nil, nil, err
	}
	// Where an open file can be removed, not even a kill leaves it behind.
	removed := os.Remove(spool.Name()) == nil
	release = func() {
		if _ = spool.Close(); !removed {
			_ = os.Remove(spool.Name())
		}
	}
	_, err = await(ctx, 0, func() (int64, error) { return io.Copy(struct{ io.Writer }{spool}, in) })
	if _, seek := spool.Seek(0, io.SeekStart); err != nil || seek != nil {
		release()
		return nil, nil, errors.Join(err, seek)
	}
	return spool, release, nil
}
