package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/topology/deadletter"
)

// editFlags are those of "dlq edit".
type editFlags struct {
	consent
	bodyFile, to string
}

func (a *app) editCommand() *cobra.Command {
	var flags editFlags
	cmd := a.readerCommand(&cobra.Command{
		Use: "edit QUEUE REF", Short: "Change a dead letter's body, and replay it", Args: arguments(2, 2),
		Long: `Change one dead letter's body in $VISUAL or $EDITOR, and replay it. REF is from
'dlq list'; a message's id will do if only one has it. It shows the difference and asks
first. The original is removed only once the broker has confirmed the copy. An edit that
was not sent is kept in a file, for --body-file.`,
		Example: `  millrace dlq edit orders 3f2a9c0d51e6b784
  millrace dlq edit orders order-17 --body-file fixed.json --yes`,
	}, func(ctx context.Context, r *reader, ids []string) error {
		if len(ids) == 0 || len(r.terms.IDs) > 1 {
			return usagef("name one dead letter: millrace dlq edit QUEUE REF")
		}
		return r.edit(ctx, flags, ids[0])
	})
	flags.register(cmd)
	registerTo(cmd, &flags.to)
	cmd.Flags().Var(textValue(&flags.bodyFile), "body-file", "take the new body from this `FILE`, or - for standard input, and open no editor")
	_ = cmd.MarkFlagFilename("body-file") // the flag exists
	return cmd
}

func (r *reader) edit(ctx context.Context, flags editFlags, ref string) (err error) {
	if err := r.checkTo(flags.to); err != nil {
		return err
	}
	var e edited
	defer func() {
		if note := e.keep(); note != "" && err != nil {
			err = fmt.Errorf("%w\n%s", err, note)
		} else if note != "" {
			r.notef("%s.", note)
		}
	}()
	answers := os.Stdin
	if flags.bodyFile != "" {
		if err := e.load(ctx, flags.bodyFile); err != nil {
			return err
		}
	}
	if flags.bodyFile == "-" {
		var release func()
		answers, release = r.otherAnswers()
		defer release()
	}

	l, p, err := r.only(ctx, ref)
	if err != nil {
		return err
	}
	o := r.outcomeOf("edit", flags.consent, p)
	// Before the editor, so that nobody works on what cannot be sent.
	if o.Targets, err = r.findTargets(ctx, &p.Preview, flags.to); err != nil {
		return err
	}
	if t := o.Targets[0]; t.Missing {
		return fmt.Errorf("its destination, %s, does not exist, so nothing was changed: name a queue with --to", t)
	}
	text, form, isText := l.Text()
	switch {
	case !isText:
		err = fmt.Errorf("the body is not text (%s): export the letter, change its body_base64, and import it", form)
	case flags.bodyFile != "":
		e.takeOver(text)
		err = l.CheckEdit(e.body)
	default:
		err = r.editUntilValid(ctx, &e, l, text, form)
	}
	if err != nil {
		return err
	}

	r.notef("%s (ref %s, %s):", l.ID, l.Ref, form)
	for _, line := range diff(text, string(e.body)) {
		r.notef("  %s", line)
	}
	if r.noteTargets(o.Targets); flags.dryRun {
		return r.report(o, "", nil)
	}
	if err := r.confirm(ctx, flags.consent, answers, fmt.Sprintf("Replay the edited message to %s?", o.Targets[0])); err != nil {
		return err
	}
	r.doing = "Replaying"
	pass, err := r.queue.ReplayWith(ctx, p.Bind(deadletter.Filter{}), deadletter.ReplayOptions{To: flags.to, Body: e.body})
	r.remarkVanished(pass)
	o.Changed, e.sent = pass.Removed, pass.Removed > 0
	return r.report(o, "Edited and replayed", err)
}

// only finds the one letter that ref names. The queue is free again when it returns.
func (r *reader) only(ctx context.Context, ref string) (l deadletter.Letter, p *preview, err error) {
	p = &preview{}
	var refs []string
	p.pass, err = r.each(ctx, func(found deadletter.Letter) error {
		if p.Add(found); len(refs) <= previewRows {
			l, refs = found, append(refs, found.Ref)
		}
		return nil
	})
	switch r.remark(p.pass); {
	case err != nil:
	case p.Count() == 0:
		err = fmt.Errorf("no match for %q among the %s in %s: 'dlq list' shows their refs", ref, letters(p.pass.Total), r.queue.Name())
	case p.Count() > 1:
		err = fmt.Errorf("%s match %q, and an edit is for one: give its ref (%s), or --limit 1 for the oldest", letters(p.Count()), ref, someOf(refs))
	}
	return l, p, err
}

// editUntilValid offers a person at a terminal to put a mistake right.
func (r *reader) editUntilValid(ctx context.Context, e *edited, l deadletter.Letter, text, form string) error {
	editor, err := findEditor()
	if err != nil {
		return err
	}
	if err := e.create(text, strings.Contains(form, "JSON") || strings.Contains(form, "msgpack")); err != nil {
		return err
	}
	for {
		r.clearProgress()
		if err := e.openIn(ctx, editor); err != nil {
			return err
		}
		err := l.CheckEdit(e.body)
		if err == nil || !e.isWorthKeeping() || !isTerminal(os.Stdin) {
			return err
		}
		r.notef("%s", packagePrefix.ReplaceAllString(err.Error(), "$1"))
		if r.confirm(ctx, consent{}, os.Stdin, "Edit it again?") != nil {
			return errors.New("nothing was changed")
		}
	}
}
