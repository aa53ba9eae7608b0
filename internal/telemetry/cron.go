package telemetry

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/millrace-go/millrace"
)

const (
	cronQueueKey    = attribute.Key("millrace.cron.queue")
	cronScheduleKey = attribute.Key("millrace.cron.schedule")
	cronManualKey   = attribute.Key("millrace.cron.manual")
)

type cronInstruments struct {
	ticks, failures, skipped, retired metric.Int64Counter
	lateness                          metric.Float64Histogram
	leader, owed, undeclared, last    metric.Int64ObservableGauge
	owedAge                           metric.Float64ObservableGauge
}

func newCronInstruments(meter metric.Meter) (i cronInstruments) {
	var errs []error
	unit, about := metric.WithUnit, metric.WithDescription
	counter := func(name, of, text string) metric.Int64Counter {
		return keep(meter.Int64Counter("millrace.cron."+name, unit(of), about(text)))(&errs)
	}
	gauge := func(name, of, text string) metric.Int64ObservableGauge {
		return keep(meter.Int64ObservableGauge("millrace.cron."+name, unit(of), about(text)))(&errs)
	}
	i.ticks = counter("ticks", "{tick}", "Ticks that were published.")
	i.failures = counter("failures", "{attempt}", "Attempts to publish a tick that failed.")
	i.skipped = counter("skipped", "{tick}", "Ticks that were given up.")
	i.retired = counter("retired", "{schedule}", "Schedules that were retired.")
	i.lateness = keep(meter.Float64Histogram("millrace.cron.lateness", unit("s"), about("Time from when a tick was due until it was published."),
		metric.WithExplicitBucketBoundaries(0.01, 0.05, 0.25, 1, 5, 15, 60, 300, 3600)))(&errs)
	i.leader = gauge("leader", "{state}", "1 while this replica leads, else 0.")
	i.owed = gauge("owed", "{tick}", "Ticks that are due and not yet published.")
	i.undeclared = gauge("undeclared", "{state}", "1 if the schedule came from a config and no replica has it any more, else 0.")
	i.last = gauge("last_tick", "s", "When the latest published tick was due, in Unix time.")
	i.owedAge = keep(meter.Float64ObservableGauge("millrace.cron.owed.age", unit("s"), about("How long ago the oldest owed tick was due.")))(&errs)
	if err := errors.Join(errs...); err != nil {
		otel.Handle(err)
	}
	return i
}

// They are shared for the same reason as placeholderInstruments.
var placeholderCronInstruments = sync.OnceValue(func() cronInstruments { return newCronInstruments(meterOf(placeholderMeter)) })

// Cron is the spans and metrics of a scheduler.
type Cron struct {
	t     *Telemetry
	queue attribute.KeyValue
	names destinations // of schedules, which a program can make without end
	cronInstruments
}

// Cron returns those of the scheduler whose state is in queue.
func (t *Telemetry) Cron(queue string) *Cron {
	c := &Cron{t: t, queue: cronQueueKey.String(queue)}
	if placeholder(t.meter) == nil {
		c.cronInstruments = newCronInstruments(t.meter)
	} else {
		c.cronInstruments = placeholderCronInstruments()
	}
	return c
}

func (c *Cron) of(schedule string, more ...attribute.KeyValue) metric.MeasurementOption {
	return metric.WithAttributes(append(more, c.queue, cronScheduleKey.String(c.names.bounded(schedule)))...)
}

// StartTick begins the span of one attempt to publish a tick. A manual tick
// belongs to its caller's trace, and any other starts its own.
func (c *Cron) StartTick(ctx context.Context, schedule, id string, due time.Time, manual bool) (_ context.Context, end func(error)) {
	options := []trace.SpanStartOption{
		trace.WithAttributes(c.queue, cronScheduleKey.String(schedule), cronManualKey.Bool(manual), messageIDKey.String(id)),
	}
	if !manual {
		options = append(options, trace.WithNewRoot())
	}
	ctx, span := c.t.tracer.Start(ctx, "tick "+c.names.bounded(schedule), options...)
	return ctx, func(err error) {
		defer span.End()
		if err != nil {
			fail(span, err, "tick_failed")
			return
		}
		c.ticks.Add(ctx, 1, c.of(schedule, cronManualKey.Bool(manual)))
		if !manual {
			c.lateness.Record(ctx, time.Since(due).Seconds(), c.of(schedule))
		}
	}
}

// Failed counts an attempt that left a tick owed.
func (c *Cron) Failed(schedule string) { c.failures.Add(context.Background(), 1, c.of(schedule)) }

// Skipped counts ticks that were given up.
func (c *Cron) Skipped(schedule string, ticks int64) {
	c.skipped.Add(context.Background(), ticks, c.of(schedule))
}

// Retired counts a schedule that was retired.
func (c *Cron) Retired(schedule string) { c.retired.Add(context.Background(), 1, c.of(schedule)) }

// Watch reports the scheduler's status at each collection, until stop.
func (c *Cron) Watch(read func() millrace.SchedulerStatus) (stop func()) {
	return c.t.watch(func(o metric.Observer) {
		status := read()
		o.ObserveInt64(c.leader, count(status.State == millrace.SchedulerLeading), metric.WithAttributes(c.queue))
		for _, s := range status.Schedules {
			with := metric.WithAttributes(c.queue, cronScheduleKey.String(s.Name))
			var age time.Duration
			if s.Owed > 0 {
				age = time.Since(s.OldestOwed)
			}
			o.ObserveInt64(c.owed, int64(s.Owed), with)
			o.ObserveFloat64(c.owedAge, age.Seconds(), with)
			o.ObserveInt64(c.undeclared, count(!s.UndeclaredSince.IsZero()), with)
			if !s.Last.IsZero() {
				o.ObserveInt64(c.last, s.Last.Unix(), with)
			}
		}
	}, c.leader, c.owed, c.owedAge, c.undeclared, c.last)
}
