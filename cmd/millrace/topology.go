package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/topology"
)

// planned is a line of "topology --json": the layout of a work queue, a ladder or a shared rate.
type planned struct {
	Name string `json:"name"`
	topology.Plan
}

func (a *app) topologyCommand() *cobra.Command {
	return group("topology", "Print or apply a layout of queues, exchanges and bindings", a.printCommand(), a.applyCommand())
}

func (a *app) printCommand() *cobra.Command {
	var l layoutFlags
	cmd := &cobra.Command{
		Use: "print [QUEUE...]", Aliases: []string{"plan"}, Short: "Print what a layout needs; it uses no broker", Args: arguments(0, many),
		Example: `  millrace topology print orders --bind 'shop=order.*' --delays 5s,1m
  millrace topology print --ladder 24h --json`,
		RunE: func(_ *cobra.Command, names []string) error {
			plans, err := l.plans(names)
			if err != nil {
				return err
			}
			return a.printPlans(plans)
		},
	}
	l.register(cmd)
	return cmd
}

func (a *app) applyCommand() *cobra.Command {
	var l layoutFlags
	var c consent
	cmd := &cobra.Command{
		Use: "apply [QUEUE...]", Short: "Declare a layout on the broker", Args: arguments(0, many),
		Long: `Declare a layout on the broker. It shows the layout and asks first. Applying twice is
harmless, and nothing is ever deleted. The flags must agree with the service's own
topology.Queue, or the service will meet a conflict when it starts.`,
		Example: `  millrace topology apply orders --bind 'shop=order.*' --bind fanout:audit
  millrace topology apply --ladder 24h --yes`,
		RunE: func(cmd *cobra.Command, names []string) error { return a.apply(cmd.Context(), &l, c, names) },
	}
	l.register(cmd)
	c.register(cmd)
	return cmd
}

func (l *layoutFlags) plans(names []string) (plans []planned, _ error) {
	switch {
	case l.longest == 0 && l.ladder != (topology.Ladder{}):
		return nil, usagef("the ladder needs its longest delay, such as --ladder 24h")
	case l.longest == 0 && len(names)+len(l.rates) == 0:
		return nil, usagef("name a QUEUE, or give --ladder or --shared-rate")
	case l.longest > topology.MaxDelay:
		return nil, usagef("--ladder is %v: the longest delay is 621d", l.longest)
	}
	for _, name := range names {
		plan, err := l.queueNamed(name).Plan()
		if err != nil {
			return nil, usagef("%w", err)
		}
		plans = append(plans, planned{name, plan})
	}
	others, err := l.otherPlans()
	return append(plans, others...), err
}

// otherPlans are those that are no work queue's. With shards they are declared on the first.
func (l *layoutFlags) otherPlans() (plans []planned, _ error) {
	for _, r := range l.rates {
		plan, err := r.Plan()
		if err != nil {
			return nil, usagef("%w", err)
		}
		plans = append(plans, planned{r.Name, plan})
	}
	if l.longest > 0 {
		plan, err := l.ladder.Plan(l.longest)
		if err != nil {
			return nil, usagef("%w", err)
		}
		plans = append(plans, planned{l.ladder.WithDefaults().Name, plan})
	}
	return plans, nil
}

func (a *app) printPlans(plans []planned) error {
	// A failed write stays in a.stdout.err.
	t := a.table("WHAT", "NAME", "KIND", "DETAILS")
	for _, p := range plans {
		if a.json {
			if err := a.printJSON(p); err != nil {
				return err
			}
			continue
		}
		for _, e := range p.Exchanges {
			_ = t.add("exchange", e.Name, string(e.Kind), details(e.Existing, nil, "alternate", e.Alternate))
		}
		for _, q := range p.Queues {
			_ = t.add("queue", q.Name, string(q.Role), details(q.Existing, q.Arguments, "", ""))
		}
		for _, b := range p.Bindings {
			kind := "to queue"
			if b.ToExchange != "" {
				kind = "to exchange"
			}
			_ = t.add("binding", b.Exchange+" -> "+cmp.Or(b.Queue, b.ToExchange), kind, details(false, b.Arguments, "key", b.Key))
		}
	}
	return cmp.Or(t.flush(), a.stdout.err)
}

func details(existing bool, arguments map[string]any, name, value string) string {
	var words []string
	if existing {
		words = append(words, "(must exist)")
	}
	if value != "" {
		words = append(words, name+"="+value)
	}
	for _, key := range slices.Sorted(maps.Keys(arguments)) {
		words = append(words, key+"="+cmp.Or(fmt.Sprint(arguments[key]), `""`))
	}
	return strings.Join(words, " ")
}

func (a *app) apply(ctx context.Context, l *layoutFlags, c consent, names []string) error {
	plans, err := l.plans(names)
	if err != nil {
		return err
	}
	conn, err := a.reach(ctx)
	if err != nil {
		return err
	}
	if err := a.printPlans(plans); err != nil {
		return err
	}
	queues := map[string]bool{}
	for _, p := range plans {
		for _, q := range p.Queues {
			queues[q.Name] = true
		}
	}
	what := fmt.Sprintf("this layout of %s on %s", count(len(queues), "queue"), conn)
	if c.dryRun {
		a.notef("Would declare %s. Nothing was changed.", what)
		return nil
	}
	if err := a.confirm(ctx, c, os.Stdin, "Declare "+what+"?"); err != nil {
		return err
	}
	if err := l.declare(ctx, conn, names); errors.Is(err, topology.ErrConflict) {
		return fmt.Errorf("%w\nEach of those fields has a flag, such as --side-queues-only or --ttl. What was declared before the conflict stays", err)
	} else if err != nil {
		return err
	}
	a.notef("Declared %s.", what)
	return nil
}

func (l *layoutFlags) declare(ctx context.Context, conn millrace.Connection, names []string) error {
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	var queues []topology.Queue
	for _, name := range names {
		queues = append(queues, l.queueNamed(name))
	}
	if len(queues) > 0 {
		if err := topology.Declare(ctx, conn, queues...); err != nil {
			return err
		}
	}
	plans, err := l.otherPlans()
	if err != nil || len(plans) == 0 {
		return err
	}
	c, err := link.Dial(ctx, conn)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, c.Abort)()
	defer c.Close()
	for _, p := range plans {
		if err := p.DeclareOn(c.Channel); err != nil {
			return err
		}
	}
	return nil
}
