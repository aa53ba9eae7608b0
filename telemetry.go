package millrace

import (
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
)

// Telemetry says where spans and metrics go. Its zero value uses OpenTelemetry's
// global providers, and does next to nothing until those are set.
type Telemetry struct {
	// TracerProvider and MeterProvider default to the global ones.
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider

	// Propagator carries the context in a message's headers. Default: the global one,
	// or if none is set, W3C trace context and baggage.
	Propagator propagation.TextMapPropagator

	// LinksOnly starts a new trace for each attempt, linked to the sender's span.
	// Default: the attempt is that span's child as well.
	LinksOnly bool

	// System is the attribute messaging.system, for a Pub/Sub whose type does not show
	// it. Default: "rabbitmq", or on another Pub/Sub what its package is named after.
	System string
}
