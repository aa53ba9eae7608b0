package telemetry

import (
	"context"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"

	"github.com/millrace-go/millrace"
)

// WatchConnection reports a connection's state at each collection, until stop.
func (t *Telemetry) WatchConnection(name string, read func() (now millrace.ConnectionState, blocked time.Duration)) (stop func()) {
	if t == nil {
		return func() {}
	}
	return t.watch(func(o metric.Observer) {
		now, blocked := read()
		for _, state := range []millrace.ConnectionState{millrace.Connected, millrace.Blocked, millrace.Disconnected} {
			o.ObserveInt64(t.connections, count(state == now), metric.WithAttributes(connectionKey.String(name), stateKey.String(string(state))))
		}
		o.ObserveFloat64(t.blocked, blocked.Seconds(), metric.WithAttributes(connectionKey.String(name)))
	}, t.connections, t.blocked)
}

// WatchBuffer reports how many messages a publisher holds, until stop.
func (t *Telemetry) WatchBuffer(connection string, read func() int) (stop func()) {
	return t.watch(func(o metric.Observer) {
		o.ObserveInt64(t.buffered, int64(read()), metric.WithAttributes(connectionKey.String(connection)))
	}, t.buffered)
}

// WatchConsumers reports workers, keys, rates and queue depths, until stop.
func (t *Telemetry) WatchConsumers(read func() []millrace.ConsumerStatus) (stop func()) {
	return t.watch(func(o metric.Observer) {
		for _, c := range read() {
			with := of(c.Queue, c.Handler)
			o.ObserveInt64(t.busy, int64(c.Busy), with)
			o.ObserveInt64(t.workers, int64(c.Workers), with)
			o.ObserveInt64(t.consuming, count(c.State == millrace.Consuming), with)
			if order := c.Order; order != nil {
				var waited time.Duration
				if order.WaitingKeys > 0 {
					waited = time.Since(order.OldestSince)
				}
				o.ObserveInt64(t.waitingKeys, int64(order.WaitingKeys), with)
				o.ObserveFloat64(t.oldestWait, waited.Seconds(), with)
				o.ObserveFloat64(t.largestKey, float64(order.LargestMessages)/float64(order.Prefetch), with)
			}
			if rate := c.Rate; rate != nil {
				var waited time.Duration
				if rate.Waiting > 0 {
					waited = time.Since(rate.OldestSince)
				}
				o.ObserveInt64(t.rateWaiting, int64(rate.Waiting), with)
				o.ObserveFloat64(t.rateOldest, waited.Seconds(), with)
				o.ObserveFloat64(t.rateLimit, rate.PerSecond, with)
			}
			for _, q := range c.Depths {
				o.ObserveInt64(t.depth, int64(q.Messages), metric.WithAttributes(destinationKey.String(q.Queue), roleKey.String(q.Role)))
			}
		}
	}, t.busy, t.workers, t.consuming, t.depth, t.waitingKeys, t.oldestWait, t.largestKey, t.rateWaiting, t.rateOldest, t.rateLimit)
}

func (t *Telemetry) watch(observe func(metric.Observer), instruments ...metric.Observable) (stop func()) {
	return t.watchWithin(func(_ context.Context, o metric.Observer) { observe(o) }, instruments...)
}

// watchWithin is for an observer that needs the collection's context.
func (t *Telemetry) watchWithin(observe func(context.Context, metric.Observer), instruments ...metric.Observable) (stop func()) {
	registration, err := t.meter.RegisterCallback(func(ctx context.Context, o metric.Observer) error {
		observe(ctx, o)
		return nil
	}, instruments...)
	if err != nil {
		otel.Handle(err)
	}
	return func() {
		if registration != nil {
			_ = registration.Unregister() // nothing can be done about a failure
		}
	}
}

func count(yes bool) int64 {
	if yes {
		return 1
	}
	return 0
}
