package telemetry

import (
	"sync"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

var ackedVerdict = []attribute.KeyValue{outcomeKey.String(Acked)}

// series holds the attributes that a handler's every message is measured with.
// Sorting them into a set costs more than the measurement, so it is done once.
type series struct {
	consumed, acked, hit, miss []metric.AddOption
	duration                   []metric.RecordOption
}

// seriesCache has an entry for each queue and handler, as the metrics themselves do.
type seriesCache struct {
	known sync.Map // from a seriesKey to its *series
}

type seriesKey struct {
	queue, handler string
	peer           Peer
}

func (c *seriesCache) of(queue, handler string, peer Peer) *series {
	found, _ := c.known.Load(seriesKey{queue, handler, peer})
	if s, ok := found.(*series); ok {
		return s
	}
	standard := metric.WithAttributes(peer.appendTo([]attribute.KeyValue{processName, destinationKey.String(queue)})...)
	s := &series{
		consumed: []metric.AddOption{standard},
		duration: []metric.RecordOption{standard},
		acked:    []metric.AddOption{of(queue, handler, outcomeKey.String(Acked))},
		hit:      []metric.AddOption{of(queue, handler, resultKey.String("hit"))},
		miss:     []metric.AddOption{of(queue, handler, resultKey.String("miss"))},
	}
	c.known.Store(seriesKey{queue, handler, peer}, s)
	return s
}
