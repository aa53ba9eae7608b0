package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
)

// adminTimeout bounds inspecting or declaring, once the broker has answered.
const adminTimeout = time.Minute

// app is what all commands share.
type app struct {
	*console
	urls, shards   []string
	managementURLs []string
	connectTimeout time.Duration
	json           bool
}

func (a *app) rootCommand() *cobra.Command {
	root := group("millrace", "See why messages died on RabbitMQ, and replay the right ones",
		a.dlqCommand(), a.statusCommand(), a.waitingCommand(), a.schedulesCommand(), a.doctorCommand(),
		a.publishCommand(), a.topologyCommand(), a.uiCommand())
	root.Long = root.Short + `.

The broker's address comes from --url or AMQP_URL. QUEUE is the work queue's
name, such as "orders". With none, status, waiting and ui find the queues by the
management API.

Exit codes: 0 done, 1 failed, 2 wrong use, 3 not confirmed, 4 status or doctor
found a problem, 5 doctor could not read the management API, 130 interrupted,
141 the output was closed.`
	root.Example = `  export AMQP_URL=amqp://USER:PASSWORD@HOST:5672/VHOST
  millrace status
  millrace dlq stats orders
  millrace dlq replay orders --error timeout --since 2h --rate 50`
	root.SilenceErrors, root.SilenceUsage = true, true
	if build, ok := debug.ReadBuildInfo(); ok {
		root.Version = build.Main.Version
	}
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return usagef("%w", err) })

	flags := root.PersistentFlags()
	flags.StringArrayVar(&a.shards, "shard", nil, "`NAME=URL` of one of several independent brokers, in place of --url; repeat it")
	flags.StringArrayVar(&a.urls, "url", nil, "the broker's `URL`; repeat it for a cluster's nodes (default $AMQP_URL)")
	flags.DurationVar(&a.connectTimeout, "connect-timeout", 3*time.Second, "how long to wait for the broker to answer")
	flags.BoolVar(&a.json, "json", false, "print one JSON object a line")
	offerNoFiles(root)
	return root
}

// group returns a command that only holds others. Left to cobra, a mistyped one
// would print help and exit with 0.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return usagef("unknown command %q: did you mean %q?", args[0], near[0])
			}
			return usagef("unknown command %q", args[0])
		},
	}
	cmd.AddCommand(commands...)
	return cmd
}

const many = 1 << 30

// arguments checks how many a command was given.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) > 0 && password.MatchString(args[0]):
			return usagef("the broker's address goes in --url or AMQP_URL")
		case len(args) < least:
			return usagef("an argument is missing: %s", cmd.UseLine())
		case len(args) > most:
			return usagef("too many arguments: %s", cmd.UseLine())
		}
		return nil
	}
}

// connection returns the settings that the flags give.
func (a *app) connection() (millrace.Connection, error) {
	conn := millrace.Connection{URLs: a.urls, Name: "millrace command"}
	for _, shard := range a.shards {
		name, url, _ := strings.Cut(shard, "=")
		if !strings.Contains(url, "://") || strings.Contains(name, "://") {
			return conn, usagef("--shard takes NAME=URL")
		}
		if i := slices.IndexFunc(conn.Shards, func(s millrace.Shard) bool { return s.Name == name }); i >= 0 {
			conn.Shards[i].URLs = append(conn.Shards[i].URLs, url) // another node of it
		} else {
			conn.Shards = append(conn.Shards, millrace.Shard{Name: name, URLs: []string{url}})
		}
	}
	if url := strings.TrimSpace(os.Getenv("AMQP_URL")); len(a.urls)+len(a.shards) == 0 && url != "" {
		conn.URLs = []string{url}
	}
	if len(conn.URLs)+len(conn.Shards) == 0 {
		return conn, usagef("no broker: set AMQP_URL or --url to amqp://USER:PASSWORD@HOST:5672/VHOST")
	}
	if err := conn.Validate(); err != nil {
		return conn, usagef("check --url or AMQP_URL: %w", err)
	}
	if a.connectTimeout <= 0 {
		return conn, usagef("--connect-timeout is %v: give a duration such as 10s", a.connectTimeout)
	}
	if a.connectTimeout > 4*time.Second { // the library's bound on one attempt
		conn.ConnectTimeout = a.connectTimeout
	}
	return conn, nil
}

// reach returns the connection's settings once the broker has accepted them. The
// library would wait for a broker that is down; a person wants to be told.
func (a *app) reach(ctx context.Context) (millrace.Connection, error) {
	conn, err := a.connection()
	if err != nil {
		return conn, err
	}
	// One shard is enough to begin; the work itself reports the others.
	var probe *link.Conn
	_, each := link.Split(conn)
	for _, one := range each {
		ctx, cancel := context.WithTimeoutCause(ctx, a.connectTimeout, fmt.Errorf("gave up after %v", a.connectTimeout))
		probe, err = link.Dial(ctx, one)
		if cancel(); err == nil {
			break
		}
	}
	switch {
	case errors.Is(err, millrace.ErrAccessRefused):
		return conn, err
	case err != nil:
		return conn, fmt.Errorf("cannot reach the broker at %s: %w\nCheck the address and that the broker is up, or raise --connect-timeout", conn, err)
	}
	probe.Close()
	return conn, nil
}
