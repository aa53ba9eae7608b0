package wire

import (
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// Rejected is the reason of a death by basic.reject.
const Rejected = "rejected"

// Death is one entry of the broker's x-death header.
type Death struct {
	Queue, Reason string
	Exchange, Key string // of the first such death
	Time          time.Time
	Count         int
}

// Deaths reads x-death, newest first, skipping whatever has the wrong shape.
func Deaths(headers amqp.Table) []Death {
	entries, _ := headers["x-death"].([]any)
	var deaths []Death
	for _, entry := range entries {
		t, ok := entry.(amqp.Table)
		if !ok {
			continue
		}
		d := Death{Queue: Text(t["queue"]), Reason: Text(t["reason"]), Exchange: Text(t["exchange"]), Count: Count(Text(t["count"]))}
		d.Time, _ = t["time"].(time.Time)
		if keys, _ := t["routing-keys"].([]any); len(keys) > 0 {
			d.Key = Text(keys[0])
		}
		deaths = append(deaths, d)
	}
	return deaths
}
