package main

import (
	"cmp"
	"context"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/topology/deadletter"
)

// errorWidth is how much of an error a table shows.
const errorWidth = 100

// listed is a line of "dlq list --json".
type listed struct {
	deadletter.Letter
	Cause     string `json:"cause"`
	BodyBytes int    `json:"body_bytes"`
	staleness
}

func listedOf(l deadletter.Letter) listed {
	return listed{Letter: l, Cause: l.Cause(), BodyBytes: len(l.Message.Payload)}
}

func (r *reader) listed(l deadletter.Letter) listed {
	line := listedOf(l)
	line.staleness = r.stale
	return line
}

func (a *app) listCommand() *cobra.Command {
	return a.readerCommand(&cobra.Command{
		Use: "list QUEUE", Aliases: []string{"ls"}, Short: "List dead letters, oldest first",
		Example: `  millrace dlq list orders --limit 20
  millrace dlq list orders --error timeout --since 2h
  millrace dlq list orders --body '"customer":17' --header tenant=acme
  millrace dlq list orders --json | jq -r .id`,
	}, list)
}

func list(ctx context.Context, r *reader, _ []string) error {
	t := r.table("REF", "LAST FAILURE", "REASON", "CATEGORY", "REPLAYS", "ID", "ERROR")
	r.onTick = func() { _ = t.flush() } // the next write repeats the error
	pass, err := r.look(ctx, func(l deadletter.Letter) error {
		if r.json {
			return r.printJSON(r.listed(l))
		}
		return t.add(l.Ref, stamp(l.Last), string(l.Reason), string(l.Category), strconv.Itoa(l.Replays), l.ID, clip(l.ErrorText(), errorWidth))
	})
	return r.conclude(pass, cmp.Or(err, t.flush(), r.stdout.err))
}
