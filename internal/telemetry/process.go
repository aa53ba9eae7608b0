package telemetry

import (
	"context"
	"errors"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/millrace-go/millrace"
)

// Outcomes that no event names.
const (
	Acked    = "acked"
	Returned = "returned" // nacked, to come again as it is
)

// Process is one attempt at a message. The zero one does nothing.
type Process struct {
	t              *Telemetry
	span           trace.Span // the sender's, which records nothing, unless traced
	traced         bool
	queue, handler string
	peer           Peer
	replay         bool
}

// Attempt says what a [Process] is about.
type Attempt struct {
	Queue, Handler string
	Number         int
	Peer           Peer
	Since          time.Time // when the handler was started
}

// StartProcess begins a consumer span, and returns the handler's context.
func (t *Telemetry) StartProcess(ctx context.Context, msg *message.Message, a Attempt) (context.Context, Process) {
	tracing := t.tracing()
	if !tracing && !t.metering() {
		return ctx, Process{}
	}
	md := msg.Metadata
	p := Process{
		t: t, traced: tracing, queue: a.Queue, handler: a.Handler, peer: t.resolve(a.Peer),
		replay: a.Number == 1 && md[millrace.HeaderReplayCount] != "" && md[millrace.HeaderWorkQueue] == a.Queue,
	}
	ctx, sender, own := t.parentOf(ctx, md, a.Since)
	if !tracing {
		if p.span = trace.SpanFromContext(ctx); own { // which is not ours to end
			p.span = trace.SpanFromContext(trace.ContextWithSpanContext(ctx, p.span.SpanContext()))
		}
		return ctx, p
	}

	key := md[millrace.MetadataRoutingKey]
	options := append(make([]trace.SpanStartOption, 0, 4), trace.WithSpanKind(trace.SpanKindConsumer), trace.WithAttributes(append(describe(msg, key, p.peer),
		processName, processType, destinationKey.String(join(md[millrace.MetadataExchange], key, a.Queue)), handlerKey.String(a.Handler), attemptKey.Int(a.Number))...))
	if sender.IsValid() {
		options = append(options, trace.WithLinks(trace.Link{SpanContext: sender}))
	}
	if !own && t.startsTrace(md) {
		options = append(options, trace.WithNewRoot())
	}
	ctx, p.span = t.tracer.Start(ctx, "process "+a.Queue, options...)
	return ctx, p
}

// Within returns ctx with the attempt's span.
func (p *Process) Within(ctx context.Context) context.Context {
	if !p.traced {
		return ctx
	}
	return trace.ContextWithSpan(ctx, p.span)
}

// Active reports whether End would record anything.
func (p *Process) Active() bool { return p.t != nil }

// End records the attempt. e has the cause, if any, and the handler's time.
func (p *Process) End(outcome string, e millrace.Event) {
	switch {
	case !p.Active():
	case outcome == Acked && e.Err == nil && e.Reason == "" && !p.replay:
		p.endAcked(e.Duration)
	default:
		p.end(outcome, e)
	}
}

// endAcked is end for the usual case, whose attributes are known in advance.
func (p *Process) endAcked(took time.Duration) {
	if p.traced {
		p.span.SetAttributes(ackedVerdict...)
		p.span.End()
	}
	if p.t.metering() {
		ctx, with := exemplar(p.span), p.t.series.of(p.queue, p.handler, p.peer)
		p.t.consumed.Add(ctx, 1, with.consumed...)
		p.t.processDuration.Record(ctx, took.Seconds(), with.duration...)
		p.t.outcomes.Add(ctx, 1, with.acked...)
	}
}

// exemplar returns the context that ties a measurement to span.
func exemplar(span trace.Span) context.Context {
	if !span.SpanContext().IsValid() {
		return context.Background()
	}
	return trace.ContextWithSpan(context.Background(), span)
}

func (p *Process) end(outcome string, e millrace.Event) {
	verdict := []attribute.KeyValue{outcomeKey.String(outcome)}
	if e.Reason != "" {
		verdict = append(verdict, reasonKey.String(string(e.Reason)))
	}
	standard := p.peer.appendTo([]attribute.KeyValue{processName, destinationKey.String(p.queue)})
	if e.Err != nil {
		verdict, standard = append(verdict, categoryKey.String(string(e.Category))), append(standard, errorTypeKey.String(string(e.Category)))
		fail(p.span, e.Err, string(e.Category))
	}
	p.span.SetAttributes(verdict...)
	p.span.End()
	if !p.t.metering() {
		return
	}

	ctx, with := exemplar(p.span), metric.WithAttributes(standard...)
	p.t.consumed.Add(ctx, 1, with)
	p.t.processDuration.Record(ctx, e.Duration.Seconds(), with)
	p.t.outcomes.Add(ctx, 1, of(p.queue, p.handler, verdict...))
	if p.replay {
		p.t.replays.Add(ctx, 1, of(p.queue, p.handler))
	}
	if errors.Is(e.Err, millrace.ErrTimeout) {
		p.t.timeouts.Add(ctx, 1, of(p.queue, p.handler))
	}
}

// Lookup counts a dedup key that was known, or not.
func (t *Telemetry) Lookup(queue, handler string, hit bool) {
	if !t.metering() {
		return
	}
	if with := t.series.of(queue, handler, Peer{}); hit {
		t.dedup.Add(context.Background(), 1, with.hit...)
	} else {
		t.dedup.Add(context.Background(), 1, with.miss...)
	}
}

// JobWaited records a job's time in the queue. Its type is one that has a handler.
func (t *Telemetry) JobWaited(ctx context.Context, queue, handler, kind string, waited time.Duration) {
	if t.metering() {
		t.jobWait.Record(ctx, waited.Seconds(), of(queue, handler, jobTypeKey.String(kind)))
	}
}

// Count keeps the metrics that follow from an event alone.
func (t *Telemetry) Count(e millrace.Event) {
	if !t.metering() {
		return
	}
	ctx := context.Background()
	switch e.Kind {
	case millrace.EventHeld:
		t.held.Add(ctx, 1, of(e.Queue, e.Handler))
	case millrace.EventDropped:
		if e.Reason == millrace.ReasonOverflow { // any other is the outcome of an attempt
			t.outcomes.Add(ctx, 1, of(e.Queue, e.Handler, outcomeKey.String(string(e.Kind)), reasonKey.String(string(e.Reason))))
		}
	case millrace.EventAbandoned:
		t.abandoned.Add(ctx, 1, of(e.Queue, e.Handler))
	case millrace.EventPanicked:
		t.panics.Add(ctx, 1, of(e.Queue, e.Handler))
	case millrace.EventBreakerClosed:
		t.breaker.Record(ctx, 0, metric.WithAttributes(handlerKey.String(e.Handler)))
	case millrace.EventBreakerHalfOpened:
		t.breaker.Record(ctx, 1, metric.WithAttributes(handlerKey.String(e.Handler)))
	case millrace.EventBreakerOpened:
		t.breaker.Record(ctx, 2, metric.WithAttributes(handlerKey.String(e.Handler)))
	case millrace.EventRecovered:
		t.recovery.Record(ctx, e.Duration.Seconds(), metric.WithAttributes(destinationKey.String(e.Queue)))
	case millrace.EventConnected:
		if e.Duration > 0 {
			with := metric.WithAttributes(connectionKey.String(e.Connection))
			t.reconnects.Add(ctx, 1, with)
			t.recovery.Record(ctx, e.Duration.Seconds(), with)
		}
	}
}

func of(queue, handler string, more ...attribute.KeyValue) metric.MeasurementOption {
	return metric.WithAttributes(append(more, destinationKey.String(queue), handlerKey.String(handler))...)
}
