package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
)

// health is a line of "status --json". Its counts cover all priority levels.
type health struct {
	Queue       string                `json:"queue"`
	OK          bool                  `json:"ok"`
	Problems    []string              `json:"problems"`
	Ready       int                   `json:"ready"`
	Retrying    int                   `json:"retrying"`
	DeadLetters int                   `json:"dead_letters"`
	Consumers   int                   `json:"consumers"` // of the level that has fewest
	Queues      []topology.QueueState `json:"queues"`
}

type thresholds struct {
	maxDeadLetters, maxReady, minConsumers int
}

func (a *app) statusCommand() *cobra.Command {
	var names sideQueues
	var limits thresholds
	cmd := &cobra.Command{
		Use: "status QUEUE...", Short: "Show depths and consumers, with an exit code for scripts", Args: arguments(1, many),
		Long: `Show the depths and consumers of work queues and their side queues. AMQP cannot list
queues, so retry queues are found by --delays. Priority levels show if they exist.

Exit codes: 0 all is well; 4 a threshold is passed, or a work or dead-letter queue
is missing; 1 the broker could not be asked; 2 wrong use.`,
		Example: `  millrace status orders payments
  millrace status orders --delays 5s,1m --max-dead-letters 100 --max-ready 5000`,
		RunE: func(cmd *cobra.Command, args []string) error { return a.status(cmd.Context(), args, names, limits) },
	}
	names.register(cmd)
	flags := cmd.Flags()
	flags.IntVar(&limits.maxDeadLetters, "max-dead-letters", 0, "more than `N` dead letters is a problem; -1 for no limit (default 0)")
	flags.IntVar(&limits.maxReady, "max-ready", -1, "more than `N` messages waiting for a consumer is a problem; -1 for no limit")
	flags.IntVar(&limits.minConsumers, "min-consumers", 1, "fewer than `N` consumers is a problem")
	return cmd
}

func (a *app) status(ctx context.Context, queues []string, names sideQueues, limits thresholds) error {
	conn, err := a.reach(ctx)
	if err != nil {
		return err
	}
	t := a.table("QUEUE", "ROLE", "READY", "CONSUMERS")
	var problems []string
	var retryMissing bool
	for _, name := range queues {
		states, err := inspect(ctx, conn, names.layout(name))
		if err != nil {
			return err
		}
		h := limits.judge(name, states)
		problems = append(problems, h.Problems...)
		if a.json {
			if err := a.printJSON(h); err != nil {
				return err
			}
			continue
		}
		for _, s := range states {
			row := []string{s.Name, string(s.Role), strconv.Itoa(s.Messages), strconv.Itoa(s.Consumers)}
			if !s.Exists {
				if s.Role == topology.RoleSuspects || s.Role == topology.RoleRetry && !states[0].Exists {
					continue
				}
				row[2], row[3] = "missing", ""
				retryMissing = retryMissing || s.Role == topology.RoleRetry
			}
			if err := t.add(row...); err != nil {
				return err
			}
		}
	}
	if err := t.flush(); err != nil {
		return err
	}
	if retryMissing {
		a.notef("Retry queues are named for their delays: give the service's own with --delays. With --ordered or --retry-in-place there are none.")
	}
	if len(problems) > 0 {
		return exitError{errors.New(count(len(problems), "problem") + ":\n" + strings.Join(problems, "\n")), exitUnhealthy}
	}
	return nil
}

// inspect returns q's queues, work queues first, with the priority levels that exist.
func inspect(ctx context.Context, conn millrace.Connection, q topology.Queue) ([]topology.QueueState, error) {
	if err := q.Validate(); err != nil {
		return nil, usagef("%w", err)
	}
	if q.Priorities = true; q.Validate() != nil { // the name leaves no room for a level's
		q.Priorities = false
	}
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	states, err := topology.Inspect(ctx, conn, q)
	if err != nil {
		return nil, err
	}
	for _, level := range q.Levels() {
		exists := slices.ContainsFunc(states, func(s topology.QueueState) bool { return s.Name == level.Name && s.Exists })
		if level.Name != q.Name && !exists {
			states = slices.DeleteFunc(states, func(s topology.QueueState) bool {
				return s.Role != topology.RoleDeadLetter && strings.HasPrefix(s.Name+".", level.Name+".")
			})
		}
	}
	order := []topology.Role{topology.RoleWork, topology.RoleRetry, topology.RoleSuspects, topology.RoleNotes, topology.RoleDeadLetter}
	slices.SortStableFunc(states, func(a, b topology.QueueState) int { return slices.Index(order, a.Role) - slices.Index(order, b.Role) })
	return states, nil
}

func (t thresholds) judge(queue string, states []topology.QueueState) health {
	h := health{Queue: queue, Problems: []string{}, Queues: states, Consumers: states[0].Consumers}
	problem := func(format string, args ...any) { h.Problems = append(h.Problems, fmt.Sprintf(format, args...)) }
	for _, s := range states {
		switch s.Role {
		case topology.RoleWork:
			h.Ready, h.Consumers = h.Ready+s.Messages, min(h.Consumers, s.Consumers)
			if !s.Exists {
				problem("%s is missing: check its name and the vhost", s.Name)
			} else if s.Consumers < t.minConsumers {
				problem("%s has %s (--min-consumers is %d)", s.Name, count(s.Consumers, "consumer"), t.minConsumers)
			}
		case topology.RoleRetry:
			h.Retrying += s.Messages
		case topology.RoleDeadLetter:
			if h.DeadLetters = s.Messages; !s.Exists {
				problem("%s is missing: if the dead-letter queue has another name, give it with --dlq", s.Name)
			} else if t.maxDeadLetters >= 0 && s.Messages > t.maxDeadLetters {
				problem("%s has %s (--max-dead-letters is %d): 'dlq stats' shows why", s.Name, letters(s.Messages), t.maxDeadLetters)
			}
		}
	}
	if t.maxReady >= 0 && h.Ready > t.maxReady {
		problem("%s has %s waiting (--max-ready is %d)", queue, count(h.Ready, "message"), t.maxReady)
	}
	h.OK = len(h.Problems) == 0
	return h
}
