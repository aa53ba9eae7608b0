package millrace_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/ThreeDotsLabs/watermill/pubsub/gochannel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/codes"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
)

// sdk is the real one, kept in memory.
type sdk struct {
	millrace.Telemetry
	t      testing.TB
	spans  *tracetest.SpanRecorder
	reader *sdkmetric.ManualReader
}

func newSDK(t testing.TB) *sdk {
	s := &sdk{t: t, spans: tracetest.NewSpanRecorder(), reader: sdkmetric.NewManualReader()}
	s.TracerProvider = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(s.spans))
	s.MeterProvider = sdkmetric.NewMeterProvider(sdkmetric.WithReader(s.reader))
	return s
}

// send publishes inside a span named "caller", with baggage.
func (s *sdk) send(pub message.Publisher, topic, id string) error {
	items, _ := baggage.Parse("tenant=7")
	ctx, span := s.TracerProvider.Tracer("test").Start(baggage.ContextWithBaggage(context.Background(), items), "caller")
	defer span.End()
	return pub.Publish(topic, message.NewMessageWithContext(ctx, id, nil))
}

// tree draws n spans, with Q for the queue's name.
func (s *sdk) tree(queue string, n int) string {
	s.t.Helper()
	testbroker.Eventually(s.t, "the spans", func() bool { return len(s.spans.Ended()) >= n })
	spans := s.spans.Ended()
	slices.SortFunc(spans, func(a, b sdktrace.ReadOnlySpan) int { return a.StartTime().Compare(b.StartTime()) })
	var text strings.Builder
	var draw func(span sdktrace.ReadOnlySpan, indent string)
	draw = func(span sdktrace.ReadOnlySpan, indent string) {
		fmt.Fprintf(&text, "\n%s%s [%s", indent, span.Name(), span.SpanKind())
		for _, a := range span.Attributes() {
			if slices.Contains([]attribute.Key{"millrace.attempt", "millrace.outcome", "millrace.reason", "error.type"}, a.Key) {
				fmt.Fprint(&text, " ", a.Value.AsInterface())
			}
		}
		if status := span.Status(); status.Code == codes.Error {
			fmt.Fprintf(&text, " %.9q", status.Description)
		}
		text.WriteString(strings.Repeat(" linked", len(span.Links())) + "]")
		for _, child := range spans {
			if child.Parent().SpanID() == span.SpanContext().SpanID() {
				draw(child, indent+"  ")
			}
		}
	}
	for _, span := range spans {
		if !span.Parent().IsValid() {
			draw(span, "")
		}
	}
	return strings.ReplaceAll(text.String(), queue, "Q")
}

// value adds up the series that have all these attribute values, and counts them.
func (s *sdk) value(name string, values ...string) (sum float64, series int) {
	var all metricdata.ResourceMetrics
	testrig.Must(s.t, s.reader.Collect(context.Background(), &all))
	add := func(set attribute.Set, value float64) {
		has := func(want string) bool {
			return slices.ContainsFunc(set.ToSlice(), func(a attribute.KeyValue) bool { return a.Value.AsString() == want })
		}
		if !slices.ContainsFunc(values, func(want string) bool { return !has(want) }) {
			sum, series = sum+value, series+1
		}
	}
	for _, scope := range all.ScopeMetrics {
		for _, m := range slices.DeleteFunc(scope.Metrics, func(m metricdata.Metrics) bool { return m.Name != name }) {
			var points []metricdata.DataPoint[int64]
			switch data := m.Data.(type) {
			case metricdata.Sum[int64]:
				points = data.DataPoints
			case metricdata.Gauge[int64]:
				points = data.DataPoints
			case metricdata.Histogram[float64]:
				for _, p := range data.DataPoints {
					if add(p.Attributes, float64(p.Count)); strings.HasPrefix(name, "messaging.") && (len(p.Bounds) != 14 || p.Bounds[0] != 0.005) {
						s.t.Errorf("%s has the buckets %v", name, p.Bounds)
					}
				}
			}
			for _, p := range points {
				add(p.Attributes, float64(p.Value))
			}
		}
	}
	return sum, series
}

func (s *sdk) await(want float64, name string, values ...string) {
	s.t.Helper()
	testbroker.Eventually(s.t, fmt.Sprint(name, values, " to be ", want), func() bool {
		got, series := s.value(name, values...)
		return got == want && series > 0
	})
}

func observedRig(t *testing.T) (*testrig.Rig, *sdk) {
	rig, s := testrig.New(t), newSDK(t)
	rig.Config.Telemetry = s.Telemetry
	return rig, s
}

func sameTree(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("the spans:%s\nwant:%s", got, want)
	}
}

func TestOneTraceCoversTheCallerEveryAttemptAndTheParking(t *testing.T) {
	rig, s := observedRig(t)
	var tenants testrig.Log[string]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		_, span := s.TracerProvider.Tracer("test").Start(msg.Context(), "query")
		defer span.End()
		if tenants.Add(baggage.FromContext(msg.Context()).Member("tenant").Value()) == 2 {
			panic("boom")
		}
		return millrace.Categorize(errFlaky, millrace.CategoryExternal)
	})
	testrig.Must(t, s.send(r.Publisher(), rig.Queue.Name, "order"))

	sameTree(t, s.tree(rig.Queue.Name, 11), `
caller [internal]
  send Q [producer]
    process Q [consumer 1 external retried "flaky" linked]
      query [internal]
      send Q.retry.50ms [producer]
    process Q [consumer 2 unknown retried "panic: bo" linked]
      query [internal]
      send Q.retry.50ms [producer]
    process Q [consumer 3 external parked exhausted "flaky" linked]
      query [internal]
      send Q.dlq [producer]`)
	if got := tenants.All(); !slices.Equal(got, []string{"7", "7", "7"}) {
		t.Errorf("baggage: %q", got)
	}
	s.await(4, "messaging.client.sent.messages", "rabbitmq", "send")
	s.await(4, "messaging.client.operation.duration")
	s.await(3, "messaging.client.consumed.messages", rig.Queue.Name)
	s.await(2, "messaging.process.duration", "external")
	s.await(2, "millrace.outcomes", "retried")
	s.await(1, "millrace.outcomes", "parked", "exhausted", "external")
	s.await(1, "millrace.panics")
	s.await(1, "millrace.queue.depth", rig.DLQ(), "dead-letter")
}

func TestAttemptsAtAMessageWithoutAContextShareATraceToo(t *testing.T) {
	rig, s := observedRig(t)
	rig.Start(router.Consumer{}, failOnce(new(testrig.Log[int])))
	rig.Send("order")
	sameTree(t, s.tree(rig.Queue.Name, 3), `
process Q [consumer 1 unknown retried "flaky"]
  send Q.retry.50ms [producer]
    process Q [consumer 2 acked linked]`)
}

func TestWithLinksOnlyEachAttemptHasItsOwnTrace(t *testing.T) {
	rig, s := observedRig(t)
	rig.Config.Telemetry.LinksOnly = true
	r := rig.Start(router.Consumer{}, failOnce(new(testrig.Log[int])))
	testrig.Must(t, s.send(r.Publisher(), rig.Queue.Name, "order"))
	sameTree(t, s.tree(rig.Queue.Name, 5), `
caller [internal]
  send Q [producer]
process Q [consumer 1 unknown retried "flaky" linked]
  send Q.retry.50ms [producer linked]
process Q [consumer 2 acked linked]`)
}

func TestAReplayLinksToTheOriginalAndIsCounted(t *testing.T) {
	rig, s := observedRig(t)
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		if msg.Metadata[millrace.HeaderReplayCount] == "" {
			return millrace.Permanent(errFlaky)
		}
		return nil
	})
	testrig.Must(t, s.send(r.Publisher(), rig.Queue.Name, "order"))
	dead, _ := rig.DeadLetter()
	dead.Metadata[millrace.HeaderReplayCount] = "1"
	rig.Publish(marshal(t, dead))

	sameTree(t, s.tree(rig.Queue.Name, 5), `
caller [internal]
  send Q [producer]
    process Q [consumer 1 unknown parked permanent "flaky" linked]
      send Q.dlq [producer]
process Q [consumer 1 acked linked]`)
	s.await(1, "millrace.replays")
}

func TestSuccessesDuplicatesTimeoutsAndTheBreakerAreCounted(t *testing.T) {
	rig, s := observedRig(t)
	busy := make(chan struct{})
	c := router.Consumer{Workers: 3, Dedup: &middleware.DedupConfig{}, Breaker: &middleware.BreakerConfig{Threshold: 1}}
	r := rig.Start(c, func(msg *message.Message) error {
		if <-busy; msg.UUID == "slow" {
			return millrace.ErrTimeout
		}
		return nil
	})
	rig.Send("a", "b")
	s.await(2, "millrace.workers.busy")
	s.await(3, "millrace.workers.limit")
	close(busy)
	rig.Send("a")

	s.await(2, "millrace.outcomes", "acked")
	s.await(1, "millrace.outcomes", "duplicate")
	s.await(1, "millrace.dedup.lookups", "hit")
	s.await(2, "millrace.dedup.lookups", "miss")
	rig.Send("slow")
	s.await(1, "millrace.timeouts")
	s.await(2, "millrace.breaker.state")
	testrig.Must(t, r.Close())
	if _, series := s.value("millrace.connections"); series != 0 {
		t.Error("a closed router is still observed")
	}
}

func TestAnOutageShowsInTheMetrics(t *testing.T) {
	rig, s := observedRig(t)
	proxy := rig.Proxy()
	r := rig.Start(router.Consumer{}, func(*message.Message) error { return nil })
	s.await(2, "millrace.connections", "connected")
	s.await(1, "millrace.consuming")

	proxy.Down()
	s.await(2, "millrace.connections", "disconnected")
	s.await(0, "millrace.consuming")
	r.Publisher().PublishAsync(rig.Queue.Name, message.NewMessage("order", nil))
	s.await(1, "millrace.buffer.messages")

	proxy.Up()
	s.await(2, "millrace.reconnects")
	s.await(1, "millrace.recovery.duration", rig.Queue.Name)
	s.await(0, "millrace.buffer.messages")
	s.await(1, "millrace.outcomes", "acked")
	s.await(1, "messaging.client.sent.messages")
}

func TestNoSeriesGrowsWithIDsKeysOrErrors(t *testing.T) {
	rig, s := observedRig(t)
	rig.Queue.Retry.Attempts = 1
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error { return fmt.Errorf("order %s", msg.UUID) })
	for _, id := range testrig.Numbers(rig.Queue.Name, 300) {
		r.Publisher().PublishAsync(id, toExchange("amq.topic", message.NewMessage(id, nil)))
		r.Publisher().PublishAsync(id, message.NewMessage(id, nil))
	}
	rig.Send(testrig.Numbers("", 50)...)

	s.await(600, "messaging.client.sent.messages", "unroutable")
	s.await(50, "millrace.outcomes")
	_, sent := s.value("messaging.client.sent.messages")
	if _, outcomes := s.value("millrace.outcomes"); sent > 102 || outcomes != 1 {
		t.Errorf("%d series of sends, %d of outcomes", sent, outcomes)
	}
}

func TestTheMiddlewareAndTheDecoratorWorkOnAnyPubSub(t *testing.T) {
	s, channel := newSDK(t), gochannel.NewGoChannel(gochannel.Config{}, nil)
	pub, err := publisher.Observe(s.Telemetry)(channel)
	testrig.Must(t, err)
	observe, err := middleware.Observe(middleware.Config{Telemetry: s.Telemetry})
	testrig.Must(t, err)
	r := message.NewDefaultRouter(nil)
	r.AddConsumerHandler("h", "orders", channel, failOnce(new(testrig.Log[int]))).AddMiddleware(observe)
	go r.Run(t.Context()) //nolint:errcheck // a failure shows as a missing span
	defer r.Close()
	<-r.Running()
	testrig.Must(t, s.send(pub, "orders", "order"))

	sameTree(t, s.tree("orders", 4), `
caller [internal]
  send Q [producer]
    process Q [consumer 1 unknown returned "flaky" linked]
    process Q [consumer 1 acked linked]`)
}
