package telemetry_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"go.opentelemetry.io/otel/metric"

	"github.com/millrace-go/millrace/router"
)

// collecting has each registration wait for a collection, as the SDK does if one is under way.
type collecting struct {
	metric.MeterProvider
	collect func()
}

type collectingMeter struct {
	metric.Meter
	collect func()
}

func (c collecting) Meter(name string, options ...metric.MeterOption) metric.Meter {
	return collectingMeter{c.MeterProvider.Meter(name, options...), c.collect}
}

func (c collectingMeter) RegisterCallback(f metric.Callback, instruments ...metric.Observable) (metric.Registration, error) {
	c.collect()
	return c.Meter.RegisterCallback(f, instruments...)
}

func TestACollectionDuringTheStartUpHoldsNothingUp(t *testing.T) {
	rig, s := observedRig(t)
	rig.Config.Telemetry.MeterProvider = &collecting{s.MeterProvider, func() { s.value("millrace.consuming") }}
	r := rig.Start(router.Consumer{}, func(*message.Message) error { return nil })
	s.await(1, "millrace.consuming", rig.Queue.Name)
	rig.Finish(r)
}
