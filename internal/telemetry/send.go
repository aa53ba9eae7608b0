package telemetry

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// Send is one message on its way out. A nil one does nothing.
type Send struct {
	t           *Telemetry
	span        trace.Span
	peer        Peer
	destination string
	began       time.Time

	// Headers are to be added to the message.
	Headers map[string]string
}

// StartSend begins a producer span. A context that msg carries stays in it if the
// application put it there, or if msg is a copy that stands in for a delivery.
func (t *Telemetry) StartSend(ctx context.Context, system, exchange, key string, msg *message.Message, isCopy bool) *Send {
	caller := trace.SpanContextFromContext(ctx)
	if t == nil || !t.tracing() && !t.metering() && !caller.IsValid() && baggage.FromContext(ctx).Len() == 0 {
		return nil
	}
	s := &Send{t: t, peer: t.resolve(Peer{System: system}), destination: t.destinations.bounded(cmp.Or(exchange, key)), began: time.Now()}
	carriedCtx := t.propagator().Extract(context.Background(), propagation.MapCarrier(msg.Metadata))
	carried := trace.SpanContextFromContext(carriedCtx)

	options := []trace.SpanStartOption{trace.WithSpanKind(trace.SpanKindProducer), trace.WithAttributes(
		append(describe(msg, key, s.peer), sendName, sendType, destinationKey.String(join(exchange, key)))...)}
	if !caller.IsValid() {
		ctx = trace.ContextWithSpanContext(ctx, carried)
	} else if carried.IsValid() && carried.TraceID() != caller.TraceID() {
		options = append(options, trace.WithLinks(trace.Link{SpanContext: carried}))
	}
	ctx, s.span = t.tracer.Start(ctx, "send "+s.destination, options...)

	_, received := msg.Metadata[wire.MetadataOrigin]
	if !carried.IsValid() || received && !isCopy {
		s.Headers = map[string]string{}
		t.propagator().Inject(ctx, propagation.MapCarrier(s.Headers))
	}
	return s
}

// Carry puts ctx's trace and baggage in md, for a message that is sent later.
func (t *Telemetry) Carry(ctx context.Context, md message.Metadata) {
	t.propagator().Inject(ctx, propagation.MapCarrier(md))
}

// End records the outcome at the broker with this address, which may be empty. kind is
// one of a few words for the failure.
func (s *Send) End(address string, err error, kind string) {
	if s == nil {
		return
	}
	attributes := Peer{s.peer.System, address}.appendTo(make([]attribute.KeyValue, 0, 7))
	s.span.SetAttributes(attributes[1:]...)
	attributes = append(attributes, sendName, sendType, destinationKey.String(s.destination))
	if err != nil {
		attributes = append(attributes, errorTypeKey.String(kind))
		fail(s.span, err, kind)
	}
	s.span.End()
	if s.t.metering() {
		ctx, with := trace.ContextWithSpan(context.Background(), s.span), metric.WithAttributes(attributes...)
		s.t.sent.Add(ctx, 1, with)
		s.t.sendDuration.Record(ctx, time.Since(s.began).Seconds(), with)
	}
}

func describe(msg *message.Message, key string, peer Peer) []attribute.KeyValue {
	attributes := peer.appendTo(make([]attribute.KeyValue, 0, 12))
	for _, a := range [...]attribute.KeyValue{
		routingKeyKey.String(wire.Clip(key, maxText)),
		messageIDKey.String(wire.Clip(msg.UUID, maxText)),
		correlationKey.String(wire.Clip(msg.Metadata[millrace.MetadataCorrelationID], maxText)),
	} {
		if a.Value.AsString() != "" {
			attributes = append(attributes, a)
		}
	}
	return attributes
}

func fail(span trace.Span, err error, kind string) {
	span.SetAttributes(errorTypeKey.String(kind))
	span.SetStatus(codes.Error, wire.ErrorText(err))
}

// join names a destination as the conventions do for RabbitMQ.
func join(parts ...string) string {
	parts = slices.Compact(slices.DeleteFunc(parts, func(part string) bool { return part == "" }))
	return wire.Clip(cmp.Or(strings.Join(parts, ":"), "amq.default"), 3*maxText)
}

const (
	maxText         = 256
	maxDestinations = 100
)

// destinations keeps a sender with ever new queue names from making ever new series.
type destinations struct {
	mu   sync.Mutex
	seen map[string]string
}

func (d *destinations) bounded(name string) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	if label, ok := d.seen[name]; ok {
		return label
	}
	if len(d.seen) == maxDestinations || len(name) > maxText || strings.HasPrefix(name, "amq.rabbitmq.reply-to") || strings.HasPrefix(name, "amq.gen-") {
		return "other"
	}
	if d.seen == nil {
		d.seen = map[string]string{}
	}
	d.seen[name] = join(name)
	return d.seen[name]
}
