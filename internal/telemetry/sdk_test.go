// Package telemetry_test checks the spans and metrics with OpenTelemetry's SDK.
package telemetry_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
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
)

func TestMain(m *testing.M) { testbroker.Main(m) }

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
	return pub.Publish(topic, testrig.MessageWith(ctx, id))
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
			case metricdata.Gauge[float64]:
				for _, p := range data.DataPoints {
					add(p.Attributes, p.Value)
				}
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
