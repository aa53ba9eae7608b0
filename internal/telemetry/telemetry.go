// Package telemetry makes Millrace's spans and metrics, after OpenTelemetry's
// messaging conventions. Every name is in names.go.
package telemetry

import (
	"reflect"
	"strings"
	"sync"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/millrace-go/millrace"
)

const scope = "github.com/millrace-go/millrace"

// Telemetry is one component's tracer and instruments. A nil one does nothing.
type Telemetry struct {
	tracer    trace.Tracer
	meter     metric.Meter
	given     propagation.TextMapPropagator // may be nil
	system    string
	linksOnly bool
	instruments

	tracingOn, meteringOn bool // whether a provider was given
	placeholder           bool // whether meter is that of placeholderMeter
	destinations          destinations
	series                seriesCache
}

// New is cheap enough to call for each component.
func New(c millrace.Telemetry) *Telemetry {
	t := &Telemetry{given: c.Propagator, system: c.System, linksOnly: c.LinksOnly}
	t.tracingOn = c.TracerProvider != nil
	t.meteringOn = c.MeterProvider != nil
	if c.TracerProvider == nil {
		c.TracerProvider = otel.GetTracerProvider()
	}
	if c.MeterProvider == nil {
		c.MeterProvider = otel.GetMeterProvider()
	}
	t.tracer = c.TracerProvider.Tracer(scope, trace.WithSchemaURL(schemaURL))
	t.meter = meterOf(c.MeterProvider)
	if t.placeholder = c.MeterProvider == placeholderMeter; t.placeholder {
		t.instruments = placeholderInstruments()
	} else {
		t.instruments = newInstruments(t.meter)
	}
	return t
}

func meterOf(provider metric.MeterProvider) metric.Meter {
	return provider.Meter(scope, metric.WithSchemaURL(schemaURL))
}

// Until a global provider is set, OpenTelemetry has a placeholder that passes on
// to it later. Preparing attributes for that would be wasted.
var placeholderTracer, placeholderMeter = placeholder(otel.GetTracerProvider()), placeholder(otel.GetMeterProvider())

var (
	placeholderPropagator = placeholder(otel.GetTextMapPropagator())
	w3c                   = propagation.NewCompositeTextMapPropagator(propagation.TraceContext{}, propagation.Baggage{})
)

// propagator asks each time, since the global one may be set after the component is made.
func (t *Telemetry) propagator() propagation.TextMapPropagator {
	if t.given != nil {
		return t.given
	}
	if global := otel.GetTextMapPropagator(); global != placeholderPropagator {
		return global
	}
	return w3c
}

// All components share the placeholder's instruments. Given one twice, OpenTelemetry
// 1.30 panics when the global provider is set, and earlier ones keep every copy.
var placeholderInstruments = sync.OnceValue(func() instruments { return newInstruments(meterOf(placeholderMeter)) })

func placeholder[P any](provider P) (none P) {
	if t := reflect.TypeOf(provider); t.Kind() == reflect.Pointer && strings.HasSuffix(t.Elem().PkgPath(), "otel/internal/global") {
		return provider
	}
	return none
}

func (t *Telemetry) tracing() bool {
	return t != nil && (t.tracingOn || otel.GetTracerProvider() != placeholderTracer)
}

func (t *Telemetry) metering() bool {
	return t != nil && (t.meteringOn || otel.GetMeterProvider() != placeholderMeter)
}

// Active reports whether anything would be recorded.
func (t *Telemetry) Active() bool { return t.tracing() || t.metering() }
