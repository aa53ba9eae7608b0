package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// maxPeeked bounds the queues that one command peeks at.
const maxPeeked = 100

// wait is a line of "waiting --json".
type wait struct {
	Queue    string        `json:"queue"`
	Role     topology.Role `json:"role"` // retry or delay
	For      string        `json:"for,omitempty"`
	Ladder   string        `json:"ladder,omitempty"`
	Waiting  int           `json:"waiting"`
	Unknown  bool          `json:"unknown,omitempty"` // the queue did not answer, or was not found
	Overdue  int           `json:"overdue,omitempty"`
	DelayMS  int64         `json:"delay_ms,omitempty"`
	Latest   time.Time     `json:"latest,omitzero"`
	NotShown string        `json:"not_shown,omitempty"`

	Messages []survey.Waiting `json:"messages,omitempty"`

	found survey.Wait
}

type waitingFlags struct {
	sideQueues
	ladder topology.Ladder
	show   int
}

func (a *app) waitingCommand() *cobra.Command {
	var f waitingFlags
	cmd := &cobra.Command{
		Use: "waiting [QUEUE...]", Short: "Show what waits for a retry or a delay", Args: arguments(0, many),
		Long: `Show how many messages wait in each retry queue and delay level, and by when they are all
due. The delay ladder is shared by all services. With no QUEUE, the management API finds
every retry queue.

--show also lists the messages that are next. It takes them from their queue for about
100 ms at most, and they keep their places and times. It needs the management API, and
leaves out any queue where a look could do harm.`,
		Example: `  millrace waiting
  millrace waiting orders --show 10`,
		RunE: func(cmd *cobra.Command, names []string) error { return a.waiting(cmd.Context(), &f, names) },
	}
	f.register(cmd)
	a.registerManagement(cmd)
	cmd.Flags().Var(positiveValue(&f.show), "show", "list the next `N` messages of each queue, up to "+strconv.Itoa(survey.MaxPeek))
	cmd.Flags().Var(textValue(&f.ladder.Name), "ladder-name", "the delay ladder's `NAME` (default millrace.delay)")
	return cmd
}

func (a *app) waiting(ctx context.Context, f *waitingFlags, names []string) error {
	if f.show > survey.MaxPeek {
		return usagef("--show is %d: a message cannot leave while it is looked at, so the most is %d", f.show, survey.MaxPeek)
	}
	if err := f.ladder.Validate(); err != nil {
		return usagef("%w", err)
	}
	v, err := a.survey(ctx, &f.sideQueues, names, survey.Request{Ladder: &f.ladder})
	if err == nil {
		err = v.needsQueues()
	}
	if err != nil {
		return err
	}
	var unknown []string
	for _, e := range v.Entries {
		if e.IsNamed && e.Layout.Name != "" && !e.Work().Exists {
			return fmt.Errorf("%s is missing: check its name and the vhost", e.Layout.Name)
		}
		if _, isKnown := e.Retrying(); !isKnown && e.Layout.Name != "" && !slices.Contains(unknown, e.Layout.Name) {
			unknown = append(unknown, e.Layout.Name)
		}
	}
	waits, err := v.waits(ctx, f.show)
	if err != nil {
		return err
	}
	if a.json {
		for _, w := range waits {
			_ = a.printJSON(w) // a failure stays in stdout.err
		}
	} else {
		a.printWaits(waits)
	}
	if a.remarkOnRetries(v, unknown); len(waits) == 0 && (v.isFinding || len(unknown) == 0) {
		a.notef("Nothing waits in a retry queue or a delay level.")
	}
	return a.stdout.err
}

// waits leaves out the queues that are empty, unless they are those of a queue that was named.
func (v *view) waits(ctx context.Context, show int) (waits []wait, err error) {
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	peeked := 0
	for _, found := range v.Waits {
		w := wait{
			found: found, Queue: found.Name, Role: found.Role, For: found.For, Ladder: found.Ladder,
			Waiting: found.Depth(), Unknown: found.Unknown || !found.Exists, Overdue: found.Held, DelayMS: found.Delay.Milliseconds(),
		}
		if w.Waiting == 0 && !found.Unknown && (v.isFinding || w.Ladder != "") {
			continue
		}
		if w.Waiting > 0 && w.found.Within > 0 {
			w.Latest = time.Now().Add(w.found.Within + time.Second).UTC().Truncate(time.Second)
		}
		switch {
		case show == 0 || found.Messages == 0:
		case found.NoPeek != "":
			w.NotShown = found.NoPeek
		case peeked == maxPeeked:
			w.NotShown = "one command looks into " + count(maxPeeked, "queue") + " at most"
		default:
			peeked++
			if w.Messages, err = v.Peek(ctx, found, show); err != nil {
				return nil, err
			}
		}
		waits = append(waits, w)
	}
	return waits, nil
}

func (a *app) printWaits(waits []wait) {
	t := a.table("QUEUE", "FOR", "DELAY", "WAITING", "ALL DUE BY")
	for _, w := range waits {
		row := []string{w.Queue, w.For, "", atLeast(w.Waiting, !w.Unknown), ""}
		if w.Ladder != "" {
			row[1] = cmp.Or(w.For, "(shared)")
		}
		if w.found.Delay > 0 {
			row[2] = survey.FormatDuration(w.found.Delay)
		}
		if !w.Latest.IsZero() {
			row[4] = stamp(w.Latest) + " (in " + survey.FormatDuration(w.found.Within) + ")"
		}
		if w.Overdue > 0 {
			row[3] += " (" + strconv.Itoa(w.Overdue) + " due)"
		}
		_ = t.add(row...)
	}
	_ = t.flush()

	t = a.table("IN", "ID", "FAILED", "DUE", "TO", "ERROR")
	hasRows := false
	for _, w := range waits {
		for _, m := range w.Messages {
			if !hasRows {
				hasRows = true
				_ = a.printf("")
			}
			due, to := stamp(m.Due), m.Queue
			if m.IsBound {
				due = "by " + due
			}
			if m.Exchange != "" {
				to = "exchange " + m.Exchange
			}
			_ = t.add(w.Queue, wire.Clip(m.ID, 255), strconv.Itoa(m.Attempts), due, to, wire.Clip(m.Error, 120))
		}
	}
	_ = t.flush()
	for _, w := range waits {
		if w.NotShown != "" {
			a.notef("The messages in %s are not shown, since %s.", w.Queue, w.NotShown)
		}
	}
}
