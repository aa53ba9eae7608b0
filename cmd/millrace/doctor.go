package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology/deadletter"
	"github.com/millrace-go/millrace/topology/doctor"
)

// diagnosis is the output of "doctor --json".
type diagnosis struct {
	OK bool `json:"ok"` // the exit code is 0
	doctor.Report
}

type doctorFlags struct {
	layoutFlags
	ignore                  []string
	handlerTimeout, timeout time.Duration
}

func (a *app) doctorCommand() *cobra.Command {
	var f doctorFlags
	cmd := &cobra.Command{
		Use: "doctor [QUEUE...]", Short: "Find what in the broker's set-up can lose messages or hold them up", Args: arguments(0, many),
		Long: `Examine work queues, their side queues and the delay ladder, or with no QUEUE, all that
Millrace has declared in the vhost. Each finding says what can be lost, and gives the fix.
It changes nothing.

It reads the management API, by default on the broker's host with the same account. That
account needs the tag monitoring. Without the API it checks what AMQP can, and says what it
could not. Side queues are found on the broker; give --delays or another flag of the retry
layout to have missing ones reported, and --bind for missing bindings.

Exit codes: 0 nothing was found; 4 a hazard was found; 5 nothing was found, but the
management API could not be read, the AMQP login was refused, or there was no queue to
examine; 1 the broker could not be asked; 2 wrong use.`,
		Example: `  millrace doctor
  millrace doctor orders --bind 'shop=order.*' --handler-timeout 45m
  MILLRACE_MANAGEMENT_URL=https://USER:PASSWORD@HOST:15671 millrace doctor orders --json`,
		RunE: func(cmd *cobra.Command, names []string) error { return a.doctor(cmd.Context(), &f, names) },
	}
	f.register(cmd)
	a.registerManagement(cmd)
	flags := cmd.Flags()
	flags.StringArrayVar(&f.ignore, "ignore", nil, "leave out the hazards of a `KIND[=QUEUE]`; can be repeated")
	flags.Var(durationValue(&f.handlerTimeout), "handler-timeout", "the longest `DURATION` for which a handler runs (default 30s)")
	flags.Var(durationValue(&f.timeout), "timeout", "give up after this `DURATION` (default 1m)")
	flags.Lookup("ladder").Hidden = true // taken, so that the flags of "topology apply" can be repeated
	flags.Lookup("shared-rate").Hidden = true
	offer(cmd, "ignore", hazardKinds...)
	return cmd
}

var hazardKinds = []string{
	string(millrace.HazardPolicy), string(millrace.HazardDeliveryLimit), string(millrace.HazardQueueType), string(millrace.HazardMissing),
	string(millrace.HazardBinding), string(millrace.HazardReplicas), string(millrace.HazardConsumerTimeout), string(millrace.HazardStalled), string(millrace.HazardAlarm),
	string(millrace.HazardLimit), string(millrace.HazardVersion),
}

func (f *doctorFlags) config(conn millrace.Connection, api deadletter.Management, names []string) (doctor.Config, error) {
	config := doctor.Config{Connection: conn, Ladder: f.ladder, Timeout: f.timeout, URL: api.URL, ShardURLs: api.ShardURLs}
	isGiven := len(f.delays) > 0 || f.attempts > 0 || f.byReject || f.inPlace || f.ordered
	for _, name := range names {
		config.Queues = append(config.Queues, doctor.Queue{Layout: f.queueNamed(name), Discover: !isGiven, HandlerTimeout: f.handlerTimeout})
	}
	if len(names) == 0 && (isGiven || len(f.queue.Bindings) > 0 || f.dlq != "" || f.handlerTimeout != 0 || f.queue.ConsumerTimeout != 0) {
		return config, usagef("the flags describe a queue: name it")
	}

	for _, text := range f.ignore {
		if kind, _, _ := strings.Cut(text, "="); !slices.Contains(hazardKinds, kind) {
			return config, usagef("--ignore takes KIND or KIND=QUEUE, where KIND is one of %s", strings.Join(hazardKinds, ", "))
		}
	}
	config.Ignore = func(h millrace.Hazard) bool {
		return slices.Contains(f.ignore, string(h.Kind)) || slices.Contains(f.ignore, string(h.Kind)+"="+h.Queue)
	}
	if err := config.Validate(); err != nil {
		return config, usagef("%s", strings.NewReplacer("Config.URL", "--management-url", "Config.ShardURLs", "--management-url", "Config.Timeout", "--timeout").Replace(err.Error()))
	}
	return config, nil
}

func (a *app) doctor(ctx context.Context, f *doctorFlags, names []string) error {
	// No probe comes first: a broker that refuses AMQP, as at a limit, is worth examining.
	conn, err := a.connection()
	if err != nil {
		return err
	}
	conn.ConnectTimeout = a.connectTimeout
	api, err := a.givenManagement(conn)
	if err != nil {
		return err
	}
	config, err := f.config(conn, api, names)
	if err != nil {
		return err
	}
	report, err := doctor.Check(ctx, config)
	if err != nil {
		return err
	}

	var verdict error
	if len(report.Hazards) > 0 {
		verdict = exitError{errors.New("found " + count(len(report.Hazards), "hazard")), exitUnhealthy}
	} else if reasons := inconclusive(report, config); len(reasons) > 0 {
		verdict = exitError{errors.New("found no hazard, but " + strings.Join(reasons, "\nand ")), exitUnchecked}
	}
	if a.json {
		return cmp.Or(a.printJSON(diagnosis{verdict == nil, report}), verdict)
	}
	a.printReport(report)
	if verdict == nil {
		_ = a.printf("Found no hazard.")
	}
	return cmp.Or(a.stdout.err, verdict)
}

// inconclusive returns the reasons why a report without hazards is no all-clear, each with what to do.
func inconclusive(report doctor.Report, config doctor.Config) (reasons []string) {
	for _, b := range report.Brokers {
		add := func(reason string) {
			if b.Shard != "" {
				reason = "on shard " + b.Shard + " " + reason
			}
			reasons = append(reasons, reason)
		}
		if slices.ContainsFunc(b.Unchecked, func(text string) bool { return strings.Contains(text, "the AMQP login was refused") }) {
			add("the AMQP login was refused: check the account and the vhost in the broker's URL")
		}
		switch {
		case b.Trouble != "":
			add("most were not checked, since " + apiAdvice(b.Trouble, cmp.Or(config.ShardURLs[b.Shard], config.URL)))
		case len(config.Queues) == 0 && len(b.Queues) == 0:
			add(fmt.Sprintf("examined no queue, since Millrace has declared none in vhost %q: check the vhost in the broker's URL, or name the queues", b.Vhost))
		}
	}
	return reasons
}

func apiAdvice(trouble, givenURL string) string {
	switch {
	case strings.Contains(trouble, "HTTP 401"), strings.Contains(trouble, "HTTP 403"):
		return "the management API refused the account: check its password, and that it has the tag monitoring and access to the vhost"
	case strings.TrimSpace(givenURL) == "":
		return "the management API could not be read on the broker's host: give its address with --management-url"
	default:
		return "the management API could not be read at the given address: check that, and that the plugin rabbitmq_management is enabled"
	}
}

// printReport leaves a failed write in a.stdout.err.
func (a *app) printReport(report doctor.Report) {
	for _, b := range report.Brokers {
		heading := fmt.Sprintf("RabbitMQ %s, vhost %s: examined %s", cmp.Or(b.Version, "of unknown version"), b.Vhost, count(len(b.Queues), "queue"))
		if b.Shard != "" {
			heading = "Shard " + b.Shard + ", " + heading
		}
		_ = a.printf("%s", heading)
		if b.Trouble != "" {
			a.printWrapped("  Cannot read the management API: ", b.Trouble)
		}
		for _, text := range b.Unchecked {
			a.printWrapped("  Not checked: ", text)
		}
		for _, text := range b.Notes {
			a.printWrapped("  Note: ", text)
		}
		_ = a.printf("")
	}
	for _, h := range report.Hazards {
		heading := strings.ToUpper(string(h.Severity)) + " " + string(h.Kind)
		if h.Queue != "" {
			heading += ": " + h.Queue
		}
		if h.Shard != "" {
			heading += " on shard " + h.Shard
		}
		_ = a.printf("%s", heading)
		a.printWrapped("  ", h.Text)
		_ = a.printf("  Fix:")
		_ = a.printf("    %s", h.Fix) // on a line of its own, to be copied whole
		_ = a.printf("")
	}
}

func (a *app) printWrapped(start, text string) {
	const width = 100
	line, indent := strings.TrimSuffix(start, " "), " "
	if strings.TrimSpace(start) != "" {
		indent = "   "
	}
	for i, word := range strings.Split(text, " ") {
		if i > 0 && len(line)+len(word) >= width {
			_ = a.printf("%s", line)
			line = indent
		}
		line += " " + word
	}
	_ = a.printf("%s", line)
}
