package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/publisher/cron"
)

// schedule is a line of "schedules list --json".
type schedule struct {
	Scheduler string `json:"scheduler"`
	cron.Status

	client *cron.Scheduler
}

// scheduleOutcome is what pause, resume and run print under --json.
type scheduleOutcome struct {
	Action    survey.Action `json:"action"`
	Scheduler string        `json:"scheduler"`
	Schedule  string        `json:"schedule"`
	DryRun    bool          `json:"dry_run"`
	Changed   bool          `json:"changed"`
	Tick      string        `json:"tick,omitempty"` // its id
}

func (a *app) schedulesCommand() *cobra.Command {
	cmd := group("schedules", "List, pause, resume and run recurring jobs", a.scheduleListCommand(),
		a.scheduleCommand(survey.Pause, "Stop a schedule until it is resumed"),
		a.scheduleCommand(survey.Resume, "Let a paused schedule go on"),
		a.scheduleCommand(survey.Run, "Publish one extra tick of a schedule now"))
	cmd.Long = cmd.Short + `.

The management API finds the schedulers, or --scheduler names their queues. A replica of
the service must be running, since it is the one that answers.`
	cmd.Example = `  millrace schedules list
  millrace schedules pause invoices --scheduler billing.cron
  millrace schedules run invoices --yes`
	return cmd
}

func registerSchedulers(cmd *cobra.Command, queues *[]string) {
	cmd.Flags().Var(wordsValue(queues), "scheduler", "a cron scheduler's `QUEUE`, such as billing.cron; can be repeated (default those that the management API shows)")
}

func (a *app) scheduleListCommand() *cobra.Command {
	var queues []string
	cmd := &cobra.Command{
		Use: "list", Short: "List the schedules, with their last and next ticks", Args: arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			found, err := a.schedules(cmd.Context(), queues)
			if a.printSchedules(found); len(found) == 0 && err == nil {
				a.notef("No schedules.")
			}
			return errors.Join(a.stdout.err, err)
		},
	}
	registerSchedulers(cmd, &queues)
	a.registerManagement(cmd)
	return cmd
}

func (a *app) scheduleCommand(action survey.Action, short string) *cobra.Command {
	var queues []string
	var c consent
	cmd := &cobra.Command{
		Use: string(action) + " NAME", Short: short, Long: short + ". " + action.Effect(), Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.changeSchedule(cmd.Context(), action, args[0], queues, c)
		},
	}
	registerSchedulers(cmd, &queues)
	a.registerManagement(cmd)
	c.register(cmd)
	return cmd
}

// schedules returns those of the schedulers that answer, beside the errors of the others.
func (a *app) schedules(ctx context.Context, queues []string) (found []schedule, _ error) {
	conn, api, err := a.reachWithAPI(ctx)
	if err != nil {
		return nil, err
	}
	surveyor := survey.New(conn, api)
	if len(queues) == 0 {
		if queues, err = surveyor.Schedulers(ctx); err != nil && len(queues) == 0 {
			return nil, noAPI(api, err, "name the scheduler's queue with --scheduler")
		}
	}
	failures := []error{err}
	for _, queue := range slices.Compact(slices.Sorted(slices.Values(queues))) {
		ctx, cancel := context.WithTimeout(ctx, adminTimeout)
		var list []cron.Status
		client, err := surveyor.Scheduler(ctx, queue)
		if err == nil {
			list, err = client.List(ctx)
		}
		cancel()
		for _, status := range list {
			found = append(found, schedule{Scheduler: queue, Status: status, client: client})
		}
		failures = append(failures, err)
	}
	return found, errors.Join(failures...)
}

// printSchedules leaves a failed write in a.stdout.err.
func (a *app) printSchedules(found []schedule) {
	t := a.table("SCHEDULER", "NAME", "SPEC", "TO", "STATE", "LAST", "NEXT")
	for _, s := range found {
		if a.json {
			_ = a.printJSON(s)
		} else {
			_ = t.add(s.Scheduler, s.Schedule.Name, s.spec(), s.destination(), s.state(), stamp(s.Last), stamp(s.Next))
		}
	}
	_ = t.flush()
	for _, s := range found {
		if s.Warning != "" && !a.json {
			a.notef("Warning: %s: %s", s.Schedule.Name, s.Warning)
		}
	}
}

func (s schedule) spec() string {
	return strings.TrimSpace(s.Schedule.Spec + " " + s.Schedule.Location)
}

func (s schedule) destination() string {
	if s.Schedule.Queue != "" {
		return s.Schedule.Queue
	}
	return strings.TrimSpace("exchange " + s.Schedule.Exchange + " " + s.Schedule.Key)
}

func (s schedule) state() string {
	words := []string{"active"}
	if s.Paused {
		words[0] = "paused"
	}
	if s.Owed > 0 {
		words = append(words, "owes "+count(s.Owed, "tick"))
	}
	if s.Overridden {
		words = append(words, "overridden")
	}
	if !s.UndeclaredSince.IsZero() {
		words = append(words, "undeclared")
	}
	return strings.Join(words, ", ")
}

func (a *app) changeSchedule(ctx context.Context, action survey.Action, name string, queues []string, c consent) error {
	found, unread := a.schedules(ctx, queues)
	s, err := chooseSchedule(found, name, unread)
	if err != nil {
		return err
	}
	if unread != nil {
		a.notef("Warning: not every scheduler was asked: %s", strings.ReplaceAll(unread.Error(), "\n", "; "))
	}
	o := scheduleOutcome{Action: action, Scheduler: s.Scheduler, Schedule: s.Schedule.Name, DryRun: c.dryRun}
	text := fmt.Sprintf("%s %s on %s.", action.Done(), o.Schedule, o.Scheduler)
	a.notef("%s on %s: %s, to %s; %s.", o.Schedule, o.Scheduler, s.spec(), s.destination(), s.state())
	switch {
	case action != survey.Run && s.Paused == (action == survey.Pause):
		text = fmt.Sprintf("%s is %s already. Nothing was changed.", o.Schedule, strings.Split(s.state(), ",")[0])
	case c.dryRun:
		text = fmt.Sprintf("Would %s %s. Nothing was changed.", action, o.Schedule)
	default:
		a.notef("%s", action.Effect())
		if err := a.confirm(ctx, c, os.Stdin, fmt.Sprintf("%s %s?", action.Verb(), o.Schedule)); err != nil {
			return err
		}
		if o.Tick, err = action.Apply(ctx, s.client, o.Schedule); err != nil && o.Tick != "" {
			return fmt.Errorf("%w\nThe tick %s may have arrived even so", err, o.Tick)
		} else if err != nil {
			return err
		}
		if o.Changed = true; o.Tick != "" {
			text += " Its tick is " + o.Tick
		}
	}
	if a.json {
		return a.printJSON(o)
	}
	return a.printf("%s", text)
}

// chooseSchedule takes a schedule's former name too, as the scheduler does.
func chooseSchedule(found []schedule, name string, unread error) (schedule, error) {
	var names, schedulers []string
	var chosen schedule
	hasName := slices.ContainsFunc(found, func(s schedule) bool { return s.Schedule.Name == name })
	for _, s := range found {
		if names = append(names, s.Schedule.Name); s.Schedule.Name == name || !hasName && name != "" && s.Schedule.Formerly == name {
			chosen, schedulers = s, append(schedulers, s.Scheduler)
		}
	}
	const most = 20
	switch {
	case len(schedulers) == 1:
		return chosen, nil
	case len(schedulers) > 1:
		return chosen, usagef("%s each have a schedule %q: choose one with --scheduler", strings.Join(schedulers, " and "), name)
	case len(found) == 0 && unread != nil:
		return chosen, unread
	case len(found) == 0 || len(found) > most:
		return chosen, errors.Join(fmt.Errorf("there is no schedule %q: see 'millrace schedules list'", name), unread)
	}
	return chosen, errors.Join(fmt.Errorf("there is no schedule %q, only %s", name, strings.Join(names, ", ")), unread)
}
