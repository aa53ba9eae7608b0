package main

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/topology/deadletter"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

const tokenVariable = "MILLRACE_UI_TOKEN"

type page struct {
	sideQueues
	ui.Config
	listen string
}

func (a *app) uiCommand() *cobra.Command {
	var p page
	cmd := &cobra.Command{
		Use: "ui [QUEUE...]", Short: "Serve a page for dead letters, waiting messages and schedules", Args: arguments(0, many),
		Long: `Serve a page for the dead letters of these queues, until Ctrl-C. With no QUEUE, the
management API finds every dead-letter queue in the vhost, also those that appear later.
Each change is logged on standard error. Any address but loopback needs a token.`,
		Example: `  millrace ui
  millrace ui orders payments
  MILLRACE_UI_TOKEN=$(openssl rand -hex 16) millrace ui orders --listen :8080 --host ops.example.com --read-only`,
		RunE: func(cmd *cobra.Command, queues []string) error { return a.serve(cmd.Context(), &p, queues) },
	}
	p.register(cmd)
	p.registerForeign(cmd)
	a.registerManagement(cmd)
	registerSchedulers(cmd, &p.Schedulers)
	flags := cmd.Flags()
	flags.StringVar(&p.listen, "listen", "127.0.0.1:8080", "listen on this `ADDRESS`")
	flags.Var(textValue(&p.Token), "token", "the `SECRET` that visitors need (default $"+tokenVariable+", which stays out of the process list)")
	flags.BoolVar(&p.ReadOnly, "read-only", false, "allow no replay, delete or change of a schedule")
	flags.Var(wordsValue(&p.Hosts), "host", "a host `NAME` by which the page is reached; can be repeated")
	return cmd
}

func (a *app) serve(ctx context.Context, p *page, queues []string) error {
	v, err := a.survey(ctx, &p.sideQueues, queues, survey.Request{})
	if err == nil {
		err = v.needsQueues()
	}
	if err != nil {
		return err
	}
	p.Token = cmp.Or(p.Token, os.Getenv(tokenVariable))
	p.Logger = slog.New(slog.NewTextHandler(&lineWriter{use: func(line []byte) error {
		a.notef("%s", line)
		return nil
	}}, nil))
	config := p.config(v.conn, "")
	config.Management, config.Logger = v.api, p.Logger
	if isGiven := v.api != nil && (v.api.URL != "" || len(v.api.ShardURLs) > 0); !isGiven && !v.IsListed {
		config.Management = nil // it was only a guess, and each page would wait for it
	}
	if v.isFinding {
		p.Find = &config
	}
	for _, e := range v.Entries {
		if !e.IsNamed {
			continue
		}
		config := config
		if config.Queue = e.Opening(); p.dlq != "" {
			config.Queue = e.Layout
		}
		q, err := deadletter.New(config)
		if err != nil {
			return usagef("%w", err)
		}
		p.Queues = append(p.Queues, q)
	}
	started := false
	err = ui.Serve(ctx, p.listen, p.Config, func(url string) {
		// The page is of use even if nobody reads this.
		if started = true; a.json {
			_ = a.printJSON(map[string]string{"url": url})
		} else {
			_ = a.printf("Open %s (Ctrl-C stops the page)", url)
		}
	})
	if err != nil && !started {
		return fmt.Errorf("%w\nThe address is set by --listen, and the token by --token or %s", err, tokenVariable)
	}
	return err
}
