package routertest

import (
	"container/list"
	"iter"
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
	ready     list.List // of *item
	consumers []*feed
	waiters   map[*waiters]struct{}

	// With an order.
	lines map[string]*line
	scans int
}

type item struct {
	raw      amqp.Delivery
	arrival  int   // counts up across all queues
	priority int64 // as far as the queue has priorities

	place  *list.Element // nil while it is out of the queue
	hidden bool          // it keeps its place while it is screened

	// When a consumer first saw it, which stands for its delivery into the prefetch.
	received   int // counts up from 1
	receivedAt time.Time

	ratings []*rating

	// With an order.
	key    *machine.Key // nil until it is needed
	line   *line
	past   delivery.History
	since  time.Time // when it began to hold up its key
	probed int       // as the breaker's probe number so many
}

func (q *queue) number(argument string) (int64, bool) {
	n, set := q.Arguments[argument].(int64)
	return n, set
}

func itemAt(e *list.Element) *item {
	it, _ := e.Value.(*item)
	return it
}

func (it *item) isReady() bool { return it.place != nil && !it.hidden }

// all yields the items that are ready.
func (q *queue) all() iter.Seq[*item] {
	return func(yield func(*item) bool) {
		for e := q.ready.Front(); e != nil; e = e.Next() {
			if it := itemAt(e); !it.hidden && !yield(it) {
				return
			}
		}
	}
}

// serves reports whether f is a consumer that does not stand by.
func (q *queue) serves(f *feed) bool {
	if single, _ := q.Arguments["x-single-active-consumer"].(bool); !single {
		return slices.Contains(q.consumers, f)
	}
	// One that is paused hands over, once it has no messages.
	active := slices.IndexFunc(q.consumers, func(c *feed) bool { return !c.group.paused || len(c.unsettled) > 0 })
	if active > 0 {
		q.consumers = slices.Concat(q.consumers[active:], q.consumers[:active])
	}
	return len(q.consumers) > 0 && q.consumers[0] == f
}

// insert puts it behind another, or at the front if that is nil.
func (q *queue) insert(it *item, behind *list.Element) {
	if behind == nil {
		it.place = q.ready.PushFront(it)
	} else {
		it.place = q.ready.InsertAfter(it, behind)
	}
	q.show(it)
}

func (q *queue) show(it *item) {
	it.hidden = false
	for w := range q.waiters {
		w.add(it)
	}
}

// restore puts it back at the front, or in order behind those that arrived before it.
func (q *queue) restore(it *item, inOrder bool) {
	if it.hidden {
		q.show(it)
		return
	}
	var behind *list.Element
	for e := q.ready.Front(); inOrder && e != nil && itemAt(e).arrival < it.arrival; e = e.Next() {
		behind = e
	}
	q.insert(it, behind)
}

func (b *broker) receive(it *item) {
	if it.received == 0 {
		b.receipts++
		it.received, it.receivedAt = b.receipts, b.now
	}
}

func (b *broker) enqueue(q *queue, raw amqp.Delivery) {
	b.arrivals++
	highest, _ := q.number("x-max-priority")
	it, behind := &item{raw: raw, arrival: b.arrivals, priority: min(int64(raw.Priority), highest)}, q.ready.Back()
	for behind != nil && itemAt(behind).priority < it.priority {
		behind = behind.Prev()
	}
	q.insert(it, behind)

	ttl, expires := q.number("x-message-ttl")
	if own, err := strconv.ParseInt(raw.Expiration, 10, 64); err == nil && (!expires || own < ttl) {
		ttl, expires = own, true
	}
	if !expires {
		return
	}
	t := b.after(time.Duration(ttl)*time.Millisecond, func() {
		if it.isReady() {
			q.take(it)
			b.deadLetter(q, raw, "expired")
		}
	})
	if q.Role == topology.RoleRetry {
		t.retry, t.retryOf = &it.raw, wire.Text(q.Arguments["x-dead-letter-routing-key"])
	}
}

func (q *queue) take(it *item) {
	q.ready.Remove(it.place)
	it.place, it.hidden = nil, false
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
