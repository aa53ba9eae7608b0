package middleware_test

import (
	"log/slog"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
)

func TestDedupTellsMessagesWithoutAUUIDApartByMoreThanTheirBodies(t *testing.T) {
	for name, mark := range map[string]func(d *amqp.Delivery, id string){
		"a correlation id": func(d *amqp.Delivery, id string) { d.CorrelationId = id },
		"a header":         func(d *amqp.Delivery, id string) { d.Headers["event-id"] = id },
		"a type":           func(d *amqp.Delivery, id string) { d.Type = id },
		"a routing key":    func(d *amqp.Delivery, id string) { d.RoutingKey = id },
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			var log testrig.Lines
			w.config.Dedup, w.config.Logger = &middleware.DedupConfig{}, slog.New(slog.NewTextHandler(&log, nil))
			handle := w.wrap(returning(nil))
			for i, id := range []string{"a", "b", "a"} {
				d := order("")
				d.Headers = amqp.Table{"x-delivery-count": int64(i), "traceparent": strings.Repeat("1", i+1)}
				mark(&d, id)
				w.run(handle, d)
			}
			equal(t, "calls", w.calls.Len(), 2)
			equal(t, "duplicates", w.count(millrace.EventDuplicate), 1)
			contains(t, log.String(), "UUIDKey")
		})
	}
}
