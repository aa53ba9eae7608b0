package routertest

import (
	"maps"
	"slices"
	"strconv"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/topology"
)

type queue struct {
	topology.PlannedQueue
	ready []*item
}

type item struct {
	raw     amqp.Delivery
	arrival int // counts up across all queues

	// With an order.
	key    *machine.Key // nil until it is needed
	past   delivery.History
	since  time.Time // when it began to hold up its key
	probed int       // as the breaker's probe number so many
}

func (q *queue) number(argument string) (int64, bool) {
	n, set := q.Arguments[argument].(int64)
	return n, set
}

func (b *broker) enqueue(q *queue, raw amqp.Delivery) {
	b.arrivals++
	it, at := &item{raw: raw, arrival: b.arrivals}, len(q.ready)
	highest, _ := q.number("x-max-priority")
	for at > 0 && int64(q.ready[at-1].raw.Priority) < min(int64(raw.Priority), highest) {
		at--
	}
	q.ready = slices.Insert(q.ready, at, it)

	ttl, expires := q.number("x-message-ttl")
	if own, err := strconv.ParseInt(raw.Expiration, 10, 64); err == nil && (!expires || own < ttl) {
		ttl, expires = own, true
	}
	if !expires {
		return
	}
	t := b.after(time.Duration(ttl)*time.Millisecond, func() {
		if i := slices.Index(q.ready, it); i >= 0 {
			q.take(i)
			b.deadLetter(q, raw, "expired")
		}
	})
	if q.Role == topology.RoleRetry {
		t.retry, t.retryOf = &it.raw, wire.Text(q.Arguments["x-dead-letter-routing-key"])
	}
}

func (q *queue) take(i int) *item {
	it := q.ready[i]
	if i == 0 {
		q.ready = q.ready[1:] // without moving the rest
	} else {
		q.ready = slices.Delete(q.ready, i, i+1)
	}
	return it
}

// deadLetter sends raw on as the queue's arguments say, with the broker's record of it.
func (b *broker) deadLetter(q *queue, raw amqp.Delivery, reason string) {
	exchange, set := q.Arguments["x-dead-letter-exchange"].(string)
	if !set {
		return
	}
	death := amqp.Table{
		"queue": q.Name, "reason": reason, "count": int64(1), "time": b.now.Truncate(time.Second),
		"exchange": raw.Exchange, "routing-keys": []any{raw.RoutingKey},
	}
	earlier, _ := raw.Headers["x-death"].([]any)
	deaths := []any{death}
	for _, entry := range earlier {
		if same, _ := entry.(amqp.Table); same["queue"] == q.Name && same["reason"] == reason {
			maps.Copy(death, same)
			death["count"] = int64(wire.Count(wire.Text(same["count"])) + 1)
		} else {
			deaths = append(deaths, entry)
		}
	}
	raw.Headers = maps.Clone(raw.Headers)
	raw.Headers["x-death"], raw.Exchange, raw.Expiration = deaths, exchange, ""
	if key, set := q.Arguments["x-dead-letter-routing-key"].(string); set {
		raw.RoutingKey = key
	}
	b.route(raw)
}
