package telemetry_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
)

func TestEachMessageOfABatchHasItsSpanAndTheBatchLinksThem(t *testing.T) {
	rig, s := observedRig(t)
	rig.Declare()
	pub := rig.Publisher()
	for _, id := range []string{"a", "bad", "c"} {
		testrig.Must(t, s.send(pub, rig.Queue.Name, id))
	}
	var inContexts testrig.Log[trace.SpanID] // the call's, and then each message's
	r := rig.Router()
	testrig.Must(t, r.HandleBatch(router.Consumer{Queue: rig.Queue}, router.Batch{Size: 3, Wait: time.Minute}, func(ctx context.Context, msgs []*message.Message) error {
		inContexts.Add(trace.SpanContextFromContext(ctx).SpanID())
		for _, msg := range msgs {
			inContexts.Add(trace.SpanContextFromContext(msg.Context()).SpanID())
		}
		return router.BatchErrors{1: millrace.Permanent(errors.New("bad"))}
	}))
	rig.Run(r)
	rig.DeadLetter()
	rig.Finish(r)

	spans, seen := map[trace.SpanID]sdktrace.ReadOnlySpan{}, inContexts.All()
	for _, span := range s.spans.Ended() {
		spans[span.SpanContext().SpanID()] = span
	}
	batch := spans[seen[0]]
	if batch.Name() != "batch "+rig.Queue.Name || len(batch.Links()) != 3 || batch.Status().Code == codes.Error {
		t.Fatalf("the span %q has %d links, and the status %v", batch.Name(), len(batch.Links()), batch.Status())
	}
	for i, link := range batch.Links() {
		own := spans[seen[i+1]]
		if !link.SpanContext.Equal(own.SpanContext()) || own.Name() != "process "+rig.Queue.Name || !own.Parent().IsValid() || (own.Status().Code == codes.Error) != (i == 1) {
			t.Errorf("message %d has the span %q, under %v, with the status %v", i, own.Name(), own.Parent().SpanID(), own.Status())
		}
	}

	s.await(1, "millrace.batch.size", rig.Queue.Name)
	var all metricdata.ResourceMetrics
	testrig.Must(t, s.reader.Collect(t.Context(), &all))
	metrics := all.ScopeMetrics[0].Metrics
	i := slices.IndexFunc(metrics, func(m metricdata.Metrics) bool { return m.Name == "millrace.batch.size" })
	if sizes, _ := metrics[i].Data.(metricdata.Histogram[float64]); sizes.DataPoints[0].Sum != 3 {
		t.Errorf("the sizes are %+v", sizes)
	}
}
