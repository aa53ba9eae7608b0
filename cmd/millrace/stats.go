package main

import (
	"context"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/topology/deadletter"
)

// grouped is a line of "dlq stats --json".
type grouped struct {
	deadletter.Group
	staleness
}

func (a *app) statsCommand() *cobra.Command {
	return a.readerCommand(&cobra.Command{
		Use: "stats QUEUE", Short: "Group dead letters by cause, the largest group first",
		Long: `Group dead letters by cause, the largest group first. Errors that differ only in
values such as ids, names and paths fall together, with # for each. The other commands
take a group's CAUSE as --cause.`,
		Example: `  millrace dlq stats orders
  millrace dlq stats orders --since 2h --json
  millrace dlq stats --dlq error`,
	}, stats)
}

func stats(ctx context.Context, r *reader, _ []string) error {
	var groups deadletter.Groups
	pass, err := r.look(ctx, func(l deadletter.Letter) error { groups.Add(l); return nil })
	if err != nil {
		return r.conclude(pass, err)
	}
	list := groups.List()
	if r.json {
		for _, g := range list {
			err = r.printJSON(grouped{g, r.stale})
		}
	} else {
		err = r.printGroups(list)
	}
	return r.conclude(pass, err)
}

// printGroups has a column for the site only if some group has one.
func (r *reader) printGroups(groups []deadletter.Group) error {
	sited := slices.ContainsFunc(groups, func(g deadletter.Group) bool { return g.Site != "" })
	row := func(site string, cells ...string) []string {
		if sited {
			return slices.Insert(cells, len(cells)-1, site)
		}
		return cells
	}
	t := r.table(row("SITE", "COUNT", "CAUSE", "REASON", "CATEGORY", "HANDLER", "OLDEST", "NEWEST", "ERROR")...)
	for _, g := range groups {
		cells := row(g.Site, strconv.Itoa(g.Count), g.Cause, string(g.Reason), string(g.Category), g.Handler, stamp(g.Oldest), stamp(g.Newest), clip(g.Pattern, errorWidth))
		if err := t.add(cells...); err != nil {
			return err
		}
	}
	return t.flush()
}
