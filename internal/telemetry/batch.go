package telemetry

import (
	"context"
	"sync"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/millrace-go/millrace"
)

const batchCountKey = attribute.Key("messaging.batch.message_count")

// Batches records the calls of one batch handler.
type Batches struct {
	t              *Telemetry
	queue, handler string
	size           metric.Float64Histogram
	series         metric.MeasurementOption
}

// placeholderBatchSize is shared for the same reason as placeholderInstruments.
var placeholderBatchSize = sync.OnceValue(func() metric.Float64Histogram { return newBatchSize(meterOf(placeholderMeter)) })

func newBatchSize(meter metric.Meter) metric.Float64Histogram {
	size, err := meter.Float64Histogram("millrace.batch.size", metric.WithUnit("{message}"), metric.WithDescription("Messages in each call of a batch handler."),
		metric.WithExplicitBucketBoundaries(1, 2, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10000))
	if err != nil {
		otel.Handle(err)
	}
	return size
}

// Batches needs a t that is not nil.
func (t *Telemetry) Batches(queue, handler string) *Batches {
	b := &Batches{t: t, queue: queue, handler: handler, series: of(queue, handler)}
	if t.placeholder {
		b.size = placeholderBatchSize()
	} else {
		b.size = newBatchSize(t.meter)
	}
	return b
}

// Start counts a call with n members, and begins its span, with a link to the span in each
// member's context. end is given the failure of the call as a whole, or nil.
func (b *Batches) Start(ctx context.Context, n int, member func(int) context.Context) (_ context.Context, end func(error)) {
	if b.t.metering() {
		b.size.Record(ctx, float64(n), b.series)
	}
	if !b.t.tracing() {
		return ctx, func(error) {}
	}
	links := make([]trace.Link, n)
	for i := range links {
		links[i].SpanContext = trace.SpanContextFromContext(member(i))
	}
	ctx, span := b.t.tracer.Start(ctx, "batch "+b.queue, trace.WithNewRoot(), trace.WithLinks(links...),
		trace.WithAttributes(destinationKey.String(b.queue), handlerKey.String(b.handler), batchCountKey.Int(n)))
	return ctx, func(err error) {
		if err != nil {
			fail(span, err, string(millrace.CategoryOf(err)))
		}
		span.End()
	}
}
