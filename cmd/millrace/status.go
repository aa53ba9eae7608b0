package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/topology"
)

type statusFlags struct {
	sideQueues
	thresholds
}

func (a *app) statusCommand() *cobra.Command {
	var f statusFlags
	cmd := &cobra.Command{
		Use: "status [QUEUE...]", Short: "Show depths, consumers and hazards, with an exit code for scripts", Args: arguments(0, many),
		Long: `Show the depths and consumers of work queues and their side queues, and the doctor's
findings. With no QUEUE, the management API finds every dead-letter queue in the vhost.
Names work without the API too: retry queues are then found by --delays.

Exit codes: 0 all is well; 4 a threshold is passed, a work or dead-letter queue is
missing or does not answer, or a hazard is critical; 1 the broker could not be asked;
2 wrong use. With a QUEUE and no --management-url, a hazard counts only if dead
letters are being deleted.`,
		Example: `  millrace status
  millrace status orders payments
  millrace status orders --delays 5s,1m --max-dead-letters 100 --max-ready 5000`,
		RunE: func(cmd *cobra.Command, names []string) error { return a.status(cmd.Context(), &f, names) },
	}
	f.register(cmd)
	a.registerManagement(cmd)
	flags := cmd.Flags()
	flags.IntVar(&f.maxDeadLetters, "max-dead-letters", 0, "more than `N` dead letters is a problem; -1 for no limit (default 0)")
	flags.IntVar(&f.maxReady, "max-ready", -1, "more than `N` messages waiting for a consumer is a problem; -1 for no limit")
	flags.IntVar(&f.minConsumers, "min-consumers", 1, "fewer than `N` consumers is a problem")
	return cmd
}

func (a *app) status(ctx context.Context, f *statusFlags, names []string) error {
	v, err := a.survey(ctx, &f.sideQueues, names, survey.Request{Settle: f.maxDeadLetters >= 0})
	if err == nil {
		err = v.needsQueues()
	}
	if err != nil {
		return err
	}
	f.countsHazards = v.isAsked
	var findings *survey.Findings
	if v.IsListed && len(v.Entries) > 0 {
		ctx, cancel := context.WithTimeout(ctx, v.apiTimeout+2*time.Second)
		findings = v.Examine(ctx, v.Entries, true)
		cancel()
	}

	var all []health
	for _, e := range v.Entries {
		all = append(all, f.judge(e, findings))
	}
	if f.dlq == "" {
		a.addCandidates(ctx, v, f.thresholds, names, all)
	}
	if v.isFinding {
		slices.SortStableFunc(all, func(a, b health) int { return b.DeadLetters - a.DeadLetters })
	}
	switch {
	case a.json:
		for _, h := range all {
			_ = a.printJSON(h) // a failure stays in stdout.err
		}
	case v.isFinding:
		a.printFound(all)
	default:
		a.printNamed(all)
	}
	problems := a.remarkOnStatus(v, all, findings)
	switch {
	case a.stdout.err != nil:
		return a.stdout.err
	case len(problems) > 0:
		return exitError{errors.New(count(len(problems), "problem") + ":\n" + strings.Join(problems, "\n")), exitUnhealthy}
	}
	return nil
}

// printNamed has a row for each queue.
func (a *app) printNamed(all []health) {
	heads := []string{"QUEUE", "ROLE", "READY", "CONSUMERS"}
	hasNotes := slices.ContainsFunc(all, func(h health) bool { return h.note() != "" })
	if hasNotes {
		heads = append(heads, "NOTE")
	}
	t := a.table(heads...)
	for _, h := range all {
		for _, s := range h.entry.Queues {
			row := []string{s.Name, string(s.Role), strconv.Itoa(s.Messages), strconv.Itoa(s.Consumers), ""}
			switch {
			case !s.Exists && (s.Role == topology.RoleSuspects || s.Role == topology.RoleRetry && !h.Queues[0].Exists):
				continue
			case !s.Exists:
				row[2], row[3] = "missing", ""
			case s.Unknown:
				row[2], row[3] = "unknown", "unknown"
			}
			if s.Role == topology.RoleDeadLetter {
				row[4] = h.note()
			}
			_ = t.add(row[:len(heads)]...)
		}
	}
	_ = t.flush()
}

// printFound has a row for each work queue and its dead-letter queue.
func (a *app) printFound(all []health) {
	t := a.table("DEAD-LETTER QUEUE", "LETTERS", "WORK QUEUE", "READY", "RETRYING", "CONSUMERS", "NOTE")
	for _, h := range all {
		row := []string{h.DeadLetterQueue, atLeast(h.DeadLetters, !h.DeadLettersUnknown), h.Queue, "", "", "", h.note()}
		if work := h.entry.Work(); h.Queue != "" {
			row[3], row[4], row[5] = atLeast(h.Ready, !work.Unknown), atLeast(h.Retrying, !h.RetryingUnknown), atLeast(h.Consumers, !work.Unknown)
		}
		_ = t.add(row...)
	}
	_ = t.flush()
}

// atLeast writes a number that may be too low.
func atLeast(n int, isKnown bool) string {
	switch {
	case isKnown:
		return strconv.Itoa(n)
	case n > 0:
		return strconv.Itoa(n) + "+"
	}
	return "unknown"
}

// remarkOnStatus writes what the rows do not say on standard error, and returns each problem once.
func (a *app) remarkOnStatus(v *view, all []health, findings *survey.Findings) (problems []string) {
	seen := map[string]bool{}
	add := func(problem string) {
		if !seen[problem] {
			seen[problem], problems = true, append(problems, problem)
		}
	}
	var hazards []millrace.Hazard
	var unknown []string
	for _, h := range all {
		for _, problem := range h.Problems {
			add(problem)
		}
		if hazards = append(hazards, h.Hazards...); h.RetryingUnknown && h.entry.Work().Exists {
			unknown = append(unknown, h.Queue)
		}
	}
	for _, h := range findings.Others() {
		if hazards = append(hazards, h); v.isFinding && h.Severity == millrace.SeverityCritical {
			add(describeHazard(h))
		}
	}
	a.noteHazards(hazards)
	if findings != nil && findings.Trouble != "" && v.isAsked {
		a.notef("The doctor could not check: %s", findings.Trouble)
	}
	if v.isFinding && v.Trouble != nil {
		add(fmt.Sprintf("queues may be missing here, since %v", v.Trouble))
	} else {
		a.remarkOnRetries(v, unknown)
	}
	for _, d := range v.Doubts {
		a.notef("Passed over %s (%s), since %s. If it has dead letters, name it with --dlq.", d.Name, count(d.Messages, "message"), d.Why)
	}
	if len(all) == 0 {
		a.notef("Found no dead-letter queue in this vhost.")
	}
	return problems
}

// noteHazards shows the gravest, each once.
func (a *app) noteHazards(hazards []millrace.Hazard) {
	const most = 10
	seen := map[millrace.Hazard]bool{}
	for _, severity := range []millrace.Severity{millrace.SeverityCritical, millrace.SeverityWarning} {
		for _, h := range hazards {
			if h.Severity != severity || seen[h] {
				continue
			}
			if seen[h] = true; len(seen) <= most {
				a.notef("A %s", describeHazard(h))
				a.notef("  Fix: %s", h.Fix)
			}
		}
	}
	if len(seen) > most {
		a.notef("And %s: --json has those of each queue.", count(len(seen)-most, "more hazard"))
	}
}

func describeHazard(h millrace.Hazard) string {
	where := h.Queue
	if where == "" {
		where = "the broker"
	}
	if h.Shard != "" {
		where += " on shard " + h.Shard
	}
	return fmt.Sprintf("hazard (%s) of %s: %s", h.Severity, where, h.Text)
}
