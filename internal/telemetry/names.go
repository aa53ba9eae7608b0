package telemetry

import (
	"errors"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

// schemaURL names the version of the conventions. Their names are spelt out here,
// because each semconv package demands the OpenTelemetry release that added it.
const schemaURL = "https://opentelemetry.io/schemas/1.44.0"

// The conventions' attributes.
const (
	systemKey        = attribute.Key("messaging.system")
	addressKey       = attribute.Key("server.address")
	portKey          = attribute.Key("server.port")
	operationNameKey = attribute.Key("messaging.operation.name")
	operationTypeKey = attribute.Key("messaging.operation.type")
	destinationKey   = attribute.Key("messaging.destination.name")
	routingKeyKey    = attribute.Key("messaging.rabbitmq.destination.routing_key")
	messageIDKey     = attribute.Key("messaging.message.id")
	correlationKey   = attribute.Key("messaging.message.conversation_id")
	errorTypeKey     = attribute.Key("error.type")
)

var (
	sendName    = operationNameKey.String("send")
	sendType    = operationTypeKey.String("send")
	processName = operationNameKey.String("process")
	processType = operationTypeKey.String("process")
)

// Our own.
const (
	handlerKey    = attribute.Key("millrace.handler")
	attemptKey    = attribute.Key("millrace.attempt")
	outcomeKey    = attribute.Key("millrace.outcome")
	reasonKey     = attribute.Key("millrace.reason")
	categoryKey   = attribute.Key("millrace.category")
	resultKey     = attribute.Key("millrace.result")
	connectionKey = attribute.Key("millrace.connection")
	stateKey      = attribute.Key("millrace.state")
	jobTypeKey    = attribute.Key("millrace.job.type")
	roleKey       = attribute.Key("millrace.role")
)

type instruments struct {
	sent, consumed                metric.Int64Counter
	sendDuration, processDuration metric.Float64Histogram

	outcomes, held, dedup, replays, timeouts, abandoned, panics, reconnects metric.Int64Counter

	breaker           metric.Int64Gauge
	recovery, jobWait metric.Float64Histogram

	busy, workers, connections, buffered metric.Int64ObservableUpDownCounter
	depth, consuming                     metric.Int64ObservableGauge
	blocked                              metric.Float64ObservableCounter

	waitingKeys            metric.Int64ObservableUpDownCounter
	oldestWait, largestKey metric.Float64ObservableGauge

	rateWaiting           metric.Int64ObservableUpDownCounter
	rateOldest, rateLimit metric.Float64ObservableGauge
}

// newInstruments reports a failure to OpenTelemetry's handler. What comes back
// with an error still works, or does nothing.
func newInstruments(meter metric.Meter) (i instruments) {
	var errs []error
	advised := metric.WithExplicitBucketBoundaries(0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10)
	unit, about := metric.WithUnit, metric.WithDescription
	// The descriptions are the conventions' too: Prometheus refuses one name with two.
	i.sent = keep(meter.Int64Counter("messaging.client.sent.messages", unit("{message}"),
		about("Number of messages producer attempted to send to the broker.")))(&errs)
	i.consumed = keep(meter.Int64Counter("messaging.client.consumed.messages", unit("{message}"),
		about("Number of messages that were delivered to the application.")))(&errs)
	i.sendDuration = keep(meter.Float64Histogram("messaging.client.operation.duration", unit("s"), advised,
		about("Duration of messaging operation initiated by a producer or consumer client.")))(&errs)
	i.processDuration = keep(meter.Float64Histogram("messaging.process.duration", unit("s"), advised,
		about("Duration of processing operation.")))(&errs)

	counter := func(name, of, text string) metric.Int64Counter {
		return keep(meter.Int64Counter("millrace."+name, unit(of), about(text)))(&errs)
	}
	i.outcomes = counter("outcomes", "{message}", "Deliveries, by what became of them.")
	i.held = counter("held", "{message}", "Retries and dead letters that their queue refused.")
	i.dedup = counter("dedup.lookups", "{message}", "Dedup keys looked up, by whether they were known.")
	i.replays = counter("replays", "{message}", "Dead letters that came back for fresh attempts.")
	i.timeouts = counter("timeouts", "{attempt}", "Attempts that outlasted their timeout.")
	i.abandoned = counter("abandoned", "{attempt}", "Attempts that ran on after their timeout.")
	i.panics = counter("panics", "{attempt}", "Attempts that panicked.")
	i.reconnects = counter("reconnects", "{connection}", "Connections made after one was lost.")

	i.breaker = keep(meter.Int64Gauge("millrace.breaker.state", unit("{state}"), about("0 closed, 1 half-open, 2 open.")))(&errs)
	i.recovery = keep(meter.Float64Histogram("millrace.recovery.duration", unit("s"), about("How long a connection or a consumer was gone."),
		metric.WithExplicitBucketBoundaries(0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800)))(&errs)
	i.jobWait = keep(meter.Float64Histogram("millrace.job.queue.duration", unit("s"), about("How long a job had been due when it first ran."),
		metric.WithExplicitBucketBoundaries(0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 900, 3600)))(&errs)

	level := func(name, of, text string) metric.Int64ObservableUpDownCounter {
		return keep(meter.Int64ObservableUpDownCounter("millrace."+name, unit(of), about(text)))(&errs)
	}
	i.busy = level("workers.busy", "{worker}", "Workers that have a message.")
	i.workers = level("workers.limit", "{worker}", "Workers.")
	i.connections = level("connections", "{connection}", "Connections, by state.")
	i.buffered = level("buffer.messages", "{message}", "Published messages that have no outcome yet.")
	i.depth = keep(meter.Int64ObservableGauge("millrace.queue.depth", unit("{message}"), about("Messages that are ready in a queue.")))(&errs)
	i.consuming = keep(meter.Int64ObservableGauge("millrace.consuming", unit("{state}"), about("1 while the queue is being consumed, else 0.")))(&errs)
	i.blocked = keep(meter.Float64ObservableCounter("millrace.blocked.time", unit("s"), about("Time for which the broker has blocked a connection.")))(&errs)

	i.waitingKeys = level("order.keys.waiting", "{key}", "Keys whose first message has failed, and is not settled yet.")
	i.oldestWait = keep(meter.Float64ObservableGauge("millrace.order.wait.oldest", unit("s"), about("How long the first of those keys has waited.")))(&errs)
	i.largestKey = keep(meter.Float64ObservableGauge("millrace.order.key.share", unit("1"), about("The largest part of the prefetch that one key has.")))(&errs)

	i.rateWaiting = level("rate.messages.waiting", "{message}", "Messages in this process that wait for a permit.")
	i.rateOldest = keep(meter.Float64ObservableGauge("millrace.rate.wait.oldest", unit("s"), about("How long ago the oldest of those messages was delivered.")))(&errs)
	// Exporters differ in what they add to the name for a unit with "/s".
	i.rateLimit = keep(meter.Float64ObservableGauge("millrace.rate.limit", unit("{attempt}"), about("How many attempts may start in a second, for each key.")))(&errs)

	if err := errors.Join(errs...); err != nil {
		otel.Handle(err)
	}
	return i
}

func keep[T any](value T, err error) func(*[]error) T {
	return func(errs *[]error) T {
		*errs = append(*errs, err)
		return value
	}
}
