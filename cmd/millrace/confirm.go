package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
)

// consent holds the flags of a command that changes the broker.
type consent struct {
	yes, dryRun bool
}

func (c *consent) register(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&c.yes, "yes", "y", false, "do not ask")
	cmd.Flags().BoolVar(&c.dryRun, "dry-run", false, "show what would change, and change nothing")
}

// confirm asks a question, and returns nil only for a yes.
func (a *app) confirm(ctx context.Context, c consent, answers *os.File, question string) error {
	if c.yes {
		return nil
	}
	a.clearProgress()
	fmt.Fprint(os.Stderr, escape(question), " [y/N] ")
	line, err := await(ctx, 0, func() (string, error) { return bufio.NewReader(io.LimitReader(answers, 1024)).ReadString('\n') })
	if err != nil || !isTerminal(answers) {
		fmt.Fprintln(os.Stderr)
	}
	switch answer := strings.ToLower(strings.Trim(line, " \t\r\n\ufeff")); {
	case answer == "y" || answer == "yes":
		return nil
	case ctx.Err() != nil:
		return errors.New("interrupted, so nothing was changed")
	case answer == "" && err != nil:
		return exitError{errors.New("no answer on standard input, so nothing was changed: add --yes to go ahead without one"), exitUnconfirmed}
	}
	return exitError{errors.New("not confirmed, so nothing was changed"), exitUnconfirmed}
}

// otherAnswers is where to ask once standard input is used up: the person may still be at a terminal.
func (a *app) otherAnswers() (answers *os.File, release func()) {
	if a.terminal {
		if tty, err := os.Open("/dev/tty"); err == nil {
			return tty, func() { _ = tty.Close() }
		}
	}
	return os.Stdin, func() {}
}

// outcome is what replay, edit, delete and import print under --json.
type outcome struct {
	Action          string `json:"action"`
	DeadLetterQueue string `json:"dead_letter_queue"`
	DryRun          bool   `json:"dry_run"`
	Matched         int    `json:"matched"` // the preview's count
	Changed         int    `json:"changed"`
	OtherReaders    bool   `json:"other_readers"`

	UnknownOrigin int      `json:"unknown_origin,omitempty"` // of those matched
	Targets       []target `json:"targets,omitempty"`
}

// report prints an outcome, which is true even beside the error that it returns.
func (a *app) report(o outcome, done string, err error) error {
	switch {
	case a.json:
		return errors.Join(err, a.printJSON(o))
	case o.DryRun:
		return errors.Join(err, a.printf("Would %s %s. Nothing was changed.", o.Action, letters(o.Matched)))
	case o.Changed != o.Matched:
		return errors.Join(err, a.printf("%s %d of %s.", done, o.Changed, letters(o.Matched)))
	}
	return errors.Join(err, a.printf("%s %s.", done, letters(o.Changed)))
}
