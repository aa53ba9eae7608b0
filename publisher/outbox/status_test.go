package outbox_test

import (
	"context"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	sdk "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher/outbox"
)

func (w world) awaitStatus(what string, done func(millrace.OutboxStatus) bool) {
	w.t.Helper()
	testbroker.Eventually(w.t, what, func() bool { return done(w.Status()) })
}

func metered() (millrace.Telemetry, func(testing.TB) map[string]float64) {
	reader := sdk.NewManualReader()
	return millrace.Telemetry{MeterProvider: sdk.NewMeterProvider(sdk.WithReader(reader))}, func(t testing.TB) map[string]float64 {
		var all metricdata.ResourceMetrics
		must(t, reader.Collect(context.Background(), &all))
		values := map[string]float64{}
		for _, scope := range all.ScopeMetrics {
			for _, m := range scope.Metrics {
				switch name := strings.TrimPrefix(m.Name, "millrace.outbox."); data := m.Data.(type) {
				case metricdata.Gauge[int64]:
					values[name] = float64(data.DataPoints[0].Value)
				case metricdata.Gauge[float64]:
					values[name] = data.DataPoints[0].Value
				}
			}
		}
		return values
	}
}

func TestTheStatusFollowsTheBacklogWhileTheBrokerIsDownAndSaysWhenTheRelayHasStopped(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	proxy := w.Proxy()
	proxy.Down()
	pub := w.Publisher()
	ended := make(chan error, 1)
	go func() { ended <- w.Relay(t.Context(), pub) }()
	must(t, w.store(t.Context(), w.Queue.Name, append(numbered(3), keyed("a", 0, 2)...)...))
	must(t, w.store(t.Context(), "no such queue", append(numbered(1), keyed("b", 0, 2)...)...))
	w.awaitStatus("the backlog", func(s millrace.OutboxStatus) bool {
		return s.Backlog == 8 && s.Failing == 0 && s.OldestAge > 0 && s.Relays == 1 && s.ReadError == "" && strings.Contains(s.Trouble, "broker")
	})
	proxy.Up()
	w.awaitStatus("the failing rows", func(s millrace.OutboxStatus) bool { return s.Backlog == 3 && s.Failing == 2 && s.Trouble == "" })
	pub.Close()
	if testrig.Await(t, "the relay to end", ended) == nil {
		t.Error("a closed publisher is no error")
	}
	w.awaitStatus("the end", func(s millrace.OutboxStatus) bool {
		return s.Relays == 0 && strings.Contains(s.Trouble, "stopped") && strings.Contains(s.ReadError, "Watch")
	})
}

func TestMetricsNeedNoRelayAndEndWithTheOutbox(t *testing.T) {
	telemetry, collect := metered()
	w := newWorld(t, outbox.Config{Telemetry: telemetry})
	late := w.begin(pgx.ReadCommitted, numbered(1)...)
	must(t, w.with(outbox.Config{Name: "other"}).store(t.Context(), "q", numbered(1)...))
	must(t, w.store(t.Context(), "q", numbered(2)...))
	w.exec("UPDATE millrace_outbox SET created_at = now() - interval '1 hour'")
	if got := collect(t); got["backlog"] != 2 || got["readable"] != 1 || got["oldest.age"] < time.Hour.Seconds() || got["oldest.age"] > 2*time.Hour.Seconds() {
		t.Error(got)
	}
	for range 4 {
		w.ReadBacklog(t.Context())
	}
	must(t, late.Commit(t.Context()))
	if w.ReadBacklog(t.Context()); w.Status().Backlog != 3 {
		t.Errorf("%+v", w.Status())
	}

	telemetry, collect = metered()
	w.with(outbox.Config{Telemetry: telemetry})
	testbroker.Eventually(t, "the metrics to end", func() bool {
		runtime.GC()
		return len(collect(t)) == 0
	})
}

func TestNoFigureIsReportedAsTrueWhileTheDatabaseIsAway(t *testing.T) {
	rig, server := testrig.New(t), testbroker.PrivatePostgres(t)
	telemetry, collect := metered()
	w := world{Rig: rig, t: t, pool: openPool(t, server.URL())}.with(outbox.Config{Telemetry: telemetry})
	must(t, w.Migrate(t.Context()))
	must(t, w.store(t.Context(), "q", numbered(2)...))
	w.background(w.Watch)
	current := func(s millrace.OutboxStatus) bool { return s.Backlog == 2 && s.ReadError == "" && s.Relays == 0 }
	w.awaitStatus("the backlog", current)
	server.Stop(t)
	w.awaitStatus("the outage", func(s millrace.OutboxStatus) bool { return s.Backlog == 2 && s.ReadError != "" })
	if got := collect(t); len(got) != 1 || got["readable"] != 0 {
		t.Error(got)
	}
	server.Start(t)
	w.awaitStatus("the backlog again", current)
}
