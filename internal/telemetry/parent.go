package telemetry

import (
	"context"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/millrace-go/millrace"
)

// parentOf returns ctx with the sender's baggage, and with the span under which the
// attempt belongs: the one that the application has started for this message, if so,
// and else the sender's.
func (t *Telemetry) parentOf(ctx context.Context, md message.Metadata, since time.Time) (_ context.Context, sender trace.SpanContext, own bool) {
	span := trace.SpanFromContext(ctx)
	found := span.SpanContext()
	if !found.Equal(trace.SpanContext{}) || span.IsRecording() {
		ctx = trace.ContextWithSpanContext(ctx, trace.SpanContext{})
	}
	ctx = t.propagator().Extract(ctx, propagation.MapCarrier(md))
	sender = trace.SpanContextFromContext(ctx)
	if own = found.IsValid() && isForMessage(span, sender, since); own {
		ctx = trace.ContextWithSpan(ctx, span)
	}
	return ctx, sender, own
}

// isForMessage tells a middleware's span from one that was in the context with which the
// router was run. That one is older than the handler, and would put every message in one trace.
func isForMessage(span trace.Span, sender trace.SpanContext, since time.Time) bool {
	if timed, ok := span.(interface{ StartTime() time.Time }); ok { // the SDK's, if it is sampled
		return !timed.StartTime().Before(since)
	}
	found := span.SpanContext()
	return found.IsRemote() || !sender.IsValid() || found.TraceID() == sender.TraceID()
}

// startsTrace reports whether an attempt only links to its sender. A replay may come
// weeks later, long after the first trace was closed.
func (t *Telemetry) startsTrace(md message.Metadata) bool {
	return t.linksOnly || md[millrace.HeaderReplayCount] != ""
}

// Continue returns ctx in the sender's trace, for what comes before [Telemetry.StartProcess].
func (t *Telemetry) Continue(ctx context.Context, msg *message.Message, since time.Time) context.Context {
	if !t.tracing() {
		return ctx
	}
	ctx, _, own := t.parentOf(ctx, msg.Metadata, since)
	if !own && t.startsTrace(msg.Metadata) {
		return trace.ContextWithSpanContext(ctx, trace.SpanContext{})
	}
	return ctx
}

// PassOn gives the messages that a handler has returned the span in ctx, unless they
// have one. Watermill publishes them with whatever context they were made with.
func PassOn(ctx context.Context, msgs []*message.Message) {
	if len(msgs) == 0 || !trace.SpanContextFromContext(ctx).IsValid() {
		return
	}
	for _, msg := range msgs {
		switch {
		case msg == nil:
		case msg.Context() == context.Background():
			msg.SetContext(baggage.ContextWithBaggage(trace.ContextWithSpan(context.Background(), trace.SpanFromContext(ctx)), baggage.FromContext(ctx)))
		case !trace.SpanContextFromContext(msg.Context()).IsValid():
			msg.SetContext(trace.ContextWithSpan(msg.Context(), trace.SpanFromContext(ctx)))
		}
	}
}
