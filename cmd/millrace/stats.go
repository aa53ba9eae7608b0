package main

import (
	"context"
	"strconv"

	"github.com/spf13/cobra"
)

func (a *app) statsCommand() *cobra.Command {
	return a.readerCommand(&cobra.Command{
		Use: "stats QUEUE", Short: "Group dead letters by cause, the largest group first",
		Long: `Group dead letters by cause, the largest group first. Errors that differ only in
numbers or ids fall together. The other commands take a group's CAUSE as --cause.`,
		Example: `  millrace dlq stats orders
  millrace dlq stats orders --since 2h --json`,
	}, stats)
}

func stats(ctx context.Context, r *reader, _ []string) error {
	groups, pass, err := r.queue.Stats(ctx, r.filter)
	if err != nil {
		return err
	}
	t := r.table("COUNT", "CAUSE", "REASON", "CATEGORY", "HANDLER", "OLDEST", "NEWEST", "ERROR")
	for _, g := range groups {
		if r.json {
			err = r.printJSON(g)
		} else {
			err = t.add(strconv.Itoa(g.Count), g.Cause, string(g.Reason), string(g.Category), g.Handler, stamp(g.Oldest), stamp(g.Newest), clip(g.Pattern, errorWidth))
		}
		if err != nil {
			return err
		}
	}
	return r.conclude(pass, t.flush())
}
