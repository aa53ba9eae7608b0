// Benchmarks runs each workload for Millrace, for plain Watermill and for a raw
// amqp091-go client, and the drain for go-rabbitmq too, in turn and for several
// rounds, and prints their ratios.
//
//	make bench
//	AMQP_URL=amqp://... make bench ARGS='-size 10240 -only drain'
//
// It uses queues and tables of its own, whose names start with millrace-bench, and deletes them.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/pprof"
	"slices"
	"strings"
	"syscall"

	"github.com/millrace-go/millrace/benchmarks/internal/bed"
)

// maxConnections keeps a batch for each within the largest prefetch.
const maxConnections = 256

type options struct {
	Rounds      int     `json:"rounds"`
	Size        int     `json:"body_bytes"`
	Workers     int     `json:"workers"`
	Scale       float64 `json:"scale"`
	Connections int     `json:"database_connections"`

	url, databaseURL, only, json, svg, profile string
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "benchmarks:", err)
		os.Exit(1)
	}
}

func parse(args []string, help io.Writer) (o options, err error) {
	flags := flag.NewFlagSet("benchmarks", flag.ContinueOnError)
	flags.SetOutput(help)
	flags.StringVar(&o.url, "url", "", "the broker (default: AMQP_URL)")
	flags.StringVar(&o.databaseURL, "database", "", "the `URL` of PostgreSQL, for the workload insert (default: DATABASE_URL)")
	flags.IntVar(&o.Connections, "connections", 4, "connections to PostgreSQL")
	flags.IntVar(&o.Rounds, "rounds", 5, "runs of each client")
	flags.IntVar(&o.Size, "size", 1024, "bytes in a body")
	flags.IntVar(&o.Workers, "workers", 64, "concurrent handlers or callers")
	flags.Float64Var(&o.Scale, "scale", 1, "multiplies the number of messages in a run")
	flags.StringVar(&o.only, "only", "", "run only the workloads whose names start with one of these, separated by commas")
	flags.StringVar(&o.json, "json", "", "write the results to this `file` as JSON")
	flags.StringVar(&o.svg, "svg", "", "write a chart to this `file`")
	flags.StringVar(&o.profile, "cpuprofile", "", "write a CPU profile to this `file`")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	if o.url == "" {
		o.url = os.Getenv("AMQP_URL")
	}
	if o.databaseURL == "" {
		o.databaseURL = os.Getenv("DATABASE_URL")
	}
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("%q is no flag: choose workloads with -only", flags.Arg(0))
	case o.Rounds < 1, o.Workers < 1, !(o.Scale > 0 && o.Scale <= 1000):
		return o, errors.New("-rounds and -workers must be positive, and -scale above 0 and at most 1000")
	case o.Connections < 1 || o.Connections > maxConnections:
		return o, fmt.Errorf("-connections must be from 1 to %d", maxConnections)
	case o.Size < bed.MinSize || o.Size > 16<<20:
		return o, fmt.Errorf("-size must be from %d to %d", bed.MinSize, 16<<20)
	}
	return o, nil
}

func run(ctx context.Context, args []string, out, progress io.Writer) error {
	o, err := parse(args, progress)
	if err != nil {
		return err
	}
	b := &bench{options: o, body: bed.Body(o.Size)}
	chosen, err := choose(b.workloads(), o.only)
	if err != nil {
		return err
	}
	if chosen, err = b.openDatabase(ctx, chosen, progress); err != nil {
		return err
	}
	if b.database != nil {
		defer b.database.Close()
	}
	if b.Broker, err = bed.Dial(o.url); err != nil {
		return err
	}
	defer b.Close()
	if o.profile != "" {
		file, err := os.Create(o.profile)
		if err != nil {
			return err
		}
		defer file.Close() //nolint:errcheck // the profile is a by-product
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}

	all := newReport(o, b.Version())
	if b.database != nil {
		all.Database = b.database.Description
	}
	all.printHead(out)
	for _, w := range chosen {
		result, err := b.compare(ctx, w, progress)
		if err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
		result.print(out)
		all.Workloads = append(all.Workloads, result)
	}
	if o.json != "" {
		text, failure := json.MarshalIndent(all, "", "  ")
		err = errors.Join(failure, os.WriteFile(o.json, append(text, '\n'), 0o644))
	}
	if o.svg != "" {
		err = errors.Join(err, os.WriteFile(o.svg, all.chart(), 0o644))
	}
	return err
}

// openDatabase connects if a workload needs it, and returns the workloads that can run.
func (b *bench) openDatabase(ctx context.Context, chosen []workload, progress io.Writer) (_ []workload, err error) {
	const missing = "the workload insert has no database: set DATABASE_URL or -database, or use make without AMQP_URL, which starts one"
	needs := func(w workload) bool { return w.database }
	switch {
	case !slices.ContainsFunc(chosen, needs):
	case b.databaseURL != "":
		b.database, err = bed.OpenDatabase(ctx, b.databaseURL, int32(b.Connections))
	case b.only != "":
		err = errors.New(missing)
	default:
		_, _ = fmt.Fprintln(progress, "Left out, since", missing)
		chosen = slices.DeleteFunc(chosen, needs)
	}
	return chosen, err
}

func choose(all []workload, only string) (chosen []workload, err error) {
	var names []string
	for _, w := range all {
		names = append(names, w.name)
		for prefix := range strings.SplitSeq(only, ",") {
			if strings.HasPrefix(w.name, strings.TrimSpace(prefix)) {
				chosen = append(chosen, w)
				break
			}
		}
	}
	if len(chosen) == 0 {
		return nil, fmt.Errorf("-only %q matches none of: %s", only, strings.Join(names, ", "))
	}
	return chosen, nil
}
