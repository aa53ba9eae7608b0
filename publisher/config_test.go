package publisher_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

func TestAWrongConfigNamesTheFieldAndTheFix(t *testing.T) {
	url := testbroker.Shared(t).URL()
	for want, spoil := range map[string]func(*publisher.Config){
		"Connection.URLs|give one":          func(c *publisher.Config) { c.Connection.URLs = nil },
		"Config.Exchange|shorter":           func(c *publisher.Config) { c.Exchange = strings.Repeat("x", 256) },
		"Buffer.Messages|positive":          func(c *publisher.Config) { c.Buffer.Messages = -1 },
		"Buffer.Bytes|positive":             func(c *publisher.Config) { c.Buffer.Bytes = -1 },
		"Buffer.MaxAge|30ns|30*time.Second": func(c *publisher.Config) { c.Buffer.MaxAge = 30 },
		"CloseTimeout|5ns|5*time.Second":    func(c *publisher.Config) { c.CloseTimeout = 5 },
	} {
		config := publisher.Config{Connection: millrace.Connection{URLs: []string{url}}}
		spoil(&config)

		_, err := publisher.New(config)

		wantText(t, err, strings.Split(want, "|")...)
	}
}

func TestAWrongLoginFailsEveryCallAtOnce(t *testing.T) {
	node := testbroker.Shared(t)
	for name, url := range map[string]string{
		"password": node.URLFor("guest", "wrong", "/"),
		"vhost":    node.URLFor("guest", "guest", "missing"),
	} {
		t.Run(name, func(t *testing.T) {
			p := start(t, url, publisher.Config{})
			ctx := within(t, testbroker.Patience)

			wantIs(t, p.Publish("queue", msg("a")), publisher.ErrRefused, millrace.ErrAccessRefused)
			wantIs(t, p.Ready(ctx), millrace.ErrAccessRefused)
			wantIs(t, p.Declare(ctx, topology.Queue{Name: "queue"}), millrace.ErrAccessRefused)
			must(t, p.Close())
		})
	}
}

func TestReadyWaitsForABrokerThatIsDown(t *testing.T) {
	p, proxy := offline(t, publisher.Config{})
	p.await(t, millrace.EventConnectFailed)

	err := p.Ready(within(t, short))

	wantIs(t, err, context.DeadlineExceeded)
	wantText(t, err, "connection refused")
	proxy.Up()
	must(t, p.Ready(within(t, testbroker.Patience)))
}

func TestNoErrorLogOrEventHoldsThePassword(t *testing.T) {
	const password = "hunter2"
	node := testbroker.Shared(t)
	user, down := testbroker.Name(t), node.Proxy(t)
	node.AddUser(t, user, password)
	node.SetPermissions(t, user, "/", testbroker.Permissions{})
	down.Down()
	for name, url := range map[string]string{
		"no permission": node.URLFor(user, password, "/"),
		"wrong vhost":   node.URLFor(user, password, "missing"),
		"wrong user":    node.URLFor("nobody", password, "/"),
		"down":          "amqp://user:" + password + "@" + down.Addr(),
		"malformed":     "amqp://user:" + password + "%@" + down.Addr(),
	} {
		t.Run(name, func(t *testing.T) {
			var log bytes.Buffer
			logger := slog.New(slog.NewJSONHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
			show := func(values ...any) { logger.Info(fmt.Sprintf("%+v %#[1]v", values)) }
			config := publisher.Config{
				Connection: millrace.Connection{URLs: []string{url}}, Buffer: publisher.Buffer{MaxAge: short},
				Logger: logger, OnEvent: func(e millrace.Event) { show(e) },
			}

			p, err := publisher.New(config)
			show(config, err)
			if err == nil {
				ctx := within(t, 2*short)
				show(p.Publish("queue", msg("a")), p.Ready(ctx), p.Declare(ctx, topology.Queue{Name: "queue"}), p.Close())
			}

			if text := log.String(); strings.Contains(text, password) {
				t.Errorf("the password is in %s", text)
			}
		})
	}
}
