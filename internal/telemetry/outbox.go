package telemetry

import (
	"context"
	"errors"
	"sync"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/millrace-go/millrace"
)

const outboxKey = attribute.Key("millrace.outbox")

type outboxInstruments struct {
	backlog, failing, readable metric.Int64ObservableGauge
	oldest                     metric.Float64ObservableGauge
}

func newOutboxInstruments(meter metric.Meter) (i outboxInstruments) {
	var errs []error
	unit, about := metric.WithUnit, metric.WithDescription
	i.backlog = keep(meter.Int64ObservableGauge("millrace.outbox.backlog", unit("{message}"), about("Messages that are stored and not yet sent.")))(&errs)
	i.failing = keep(meter.Int64ObservableGauge("millrace.outbox.failing", unit("{message}"), about("Stored messages that the broker has turned down.")))(&errs)
	i.oldest = keep(meter.Float64ObservableGauge("millrace.outbox.oldest.age", unit("s"), about("How long the oldest stored message has waited.")))(&errs)
	i.readable = keep(meter.Int64ObservableGauge("millrace.outbox.readable", unit("{state}"), about("1 while the backlog can be read, else 0.")))(&errs)
	if err := errors.Join(errs...); err != nil {
		otel.Handle(err)
	}
	return i
}

// See placeholderInstruments.
var placeholderOutboxInstruments = sync.OnceValue(func() outboxInstruments { return newOutboxInstruments(meterOf(placeholderMeter)) })

// WatchOutbox reports an outbox's backlog at each collection, until stop. It leaves
// out figures that are out of date.
func (t *Telemetry) WatchOutbox(read func(context.Context) millrace.OutboxStatus) (stop func()) {
	var i outboxInstruments
	if t.placeholder {
		i = placeholderOutboxInstruments()
	} else {
		i = newOutboxInstruments(t.meter)
	}
	return t.watchWithin(func(ctx context.Context, o metric.Observer) {
		status := read(ctx)
		with := metric.WithAttributes(outboxKey.String(status.Name))
		if o.ObserveInt64(i.readable, count(status.ReadError == ""), with); status.ReadError == "" {
			o.ObserveInt64(i.backlog, status.Backlog, with)
			o.ObserveInt64(i.failing, status.Failing, with)
			o.ObserveFloat64(i.oldest, status.OldestAge.Seconds(), with)
		}
	}, i.backlog, i.failing, i.oldest, i.readable)
}
