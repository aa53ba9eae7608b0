package telemetry

import (
	"context"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/millrace-go/millrace"
)

const batchCountKey = attribute.Key("messaging.batch.message_count")

// StartBatch begins the span of one call of a batch handler, with a link to the span in
// each member's context. end is given the failure of the call as a whole, or nil.
func (t *Telemetry) StartBatch(ctx context.Context, queue, handler string, members []context.Context) (_ context.Context, end func(error)) {
	if !t.tracing() {
		return ctx, func(error) {}
	}
	links := make([]trace.Link, len(members))
	for i, member := range members {
		links[i].SpanContext = trace.SpanContextFromContext(member)
	}
	ctx, span := t.tracer.Start(ctx, "batch "+queue, trace.WithNewRoot(), trace.WithLinks(links...),
		trace.WithAttributes(destinationKey.String(queue), handlerKey.String(handler), batchCountKey.Int(len(members))))
	return ctx, func(err error) {
		if err != nil {
			fail(span, err, string(millrace.CategoryOf(err)))
		}
		span.End()
	}
}
