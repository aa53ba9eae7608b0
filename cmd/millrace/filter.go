package main

import (
	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/internal/choose"
	"github.com/millrace-go/millrace/internal/match"
)

func registerFilter(cmd *cobra.Command, t *choose.Terms) {
	flags := cmd.Flags()
	flags.Var(textsValue(&t.IDs), "id", "only this message `ID`, ref, or start of a ref; can be repeated")
	flags.Var(textsValue(&t.Reasons), "reason", "only these `REASONS`, such as exhausted,permanent")
	flags.Var(textsValue(&t.Categories), "category", "only these `CATEGORIES`, such as transient,external")
	flags.Var(textValue(&t.Handler), "handler", "only those of the handler with this `NAME`")
	flags.Var(textValue(&t.Error), "error", "only those whose error has this `TEXT`, or this pattern from 'dlq stats'")
	flags.Var(textValue(&t.Body), "body", "only those whose body has this `TEXT`, also if it is compressed or msgpack")
	flags.Var(textsValue(&t.Headers), "header", "only those with this header or property, as `NAME[=TEXT]`; can be repeated")
	flags.Var(textValue(&t.Since), "since", "only those that last failed since `WHEN`: 30min, 1w, yesterday, 03:00 or '2026-01-31 03:00 +0100' (UTC without a zone)")
	flags.Var(textValue(&t.Until), "until", "only those that last failed up to `WHEN`, with all of the day or minute that it names")
	flags.Var(textValue(&t.Cause), "cause", "only this `CAUSE` from 'dlq stats'; its start will do")
	flags.Var(positiveValue(&t.Limit), "limit", "only the oldest `N` that match")
	flags.BoolVar(&t.AllQueues, "all-queues", false, "also those that failed in other work queues than QUEUE")
	offer(cmd, "reason", match.Reasons...)
	offer(cmd, "category", match.Categories...)
	offer(cmd, "since", "30min", "2h", "1d", "1w", "today", "yesterday")
	offer(cmd, "until", "30min", "2h", "1d", "1w", "today", "yesterday")
}
