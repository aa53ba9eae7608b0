package main

import (
	"context"
	"errors"

	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
)

// observed is the full stack with the real SDK, which records every span and
// exports to nowhere.
func (b *bench) observed(spans bool) consumer {
	return func(ctx context.Context, queue topology.Queue, handle func(string) error) error {
		meters := sdkmetric.NewMeterProvider(sdkmetric.WithReader(sdkmetric.NewManualReader()))
		tracers := sdktrace.NewTracerProvider(sdktrace.WithBatcher(tracetest.NewNoopExporter()))
		with := *b
		with.telemetry = millrace.Telemetry{MeterProvider: meters}
		if spans {
			with.telemetry.TracerProvider = tracers
		}
		err := with.fullStack(b.Workers)(ctx, queue, handle)
		return errors.Join(err, tracers.Shutdown(context.Background()), meters.Shutdown(context.Background()))
	}
}
