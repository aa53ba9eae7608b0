package consume

import (
	"cmp"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

// stalls notices when the broker has stopped moving retries and delayed messages on to one queue.
type stalls struct {
	retries   delivery.Retries
	conn      atomic.Pointer[link.Conn]
	consuming atomic.Bool
	told      toldWays
}

// toldWays are the ways through the delay queues of which the publisher was told in one second.
type toldWays struct {
	mu     sync.Mutex
	second int64
	exits  map[string]int // the highest level that led to each
}

// isNews records the way by which a delayed message came, and reports whether it adds to the others.
func (w *toldWays) isNews(headers amqp.Table, now time.Time) bool {
	exit, _ := headers[wire.HeaderLadderExit].(string)
	level := wire.FirstLevel(headers, wire.TopLevel(wire.MaxDelay))
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.second != now.Unix() || w.exits == nil {
		w.second, w.exits = now.Unix(), map[string]int{}
	}
	if highest, told := w.exits[exit]; told && level <= highest {
		return false
	}
	w.exits[exit] = level
	return true
}

// consumes is called whenever the queue gets a consumer, or loses it.
func (s *stalls) consumes(q *queue, conn *link.Conn, consuming bool) {
	if s.consuming.Store(consuming); s.conn.Swap(conn) != conn {
		s.retries.Joined(time.Now(), q.report.Shard != "")
	}
}

// arrived sees each delivery.
func (s *stalls) arrived(q *queue, raw *amqp.Delivery) {
	deaths, _ := raw.Headers["x-death"].([]any)
	if len(deaths) == 0 {
		return
	}
	now := time.Now()
	if last, ok := deaths[0].(amqp.Table); ok {
		id, _ := raw.Headers[wire.HeaderUUID].(string)
		s.retries.Back(wire.Text(last["queue"]), cmp.Or(id, raw.MessageId), now)
	}
	if _, delayed := raw.Headers[wire.HeaderLadder]; delayed && s.told.isNews(raw.Headers, now) {
		delivery.WatchDelays(q.config.Stack.Publisher, q.report.Shard, q.name, raw.Headers)
	}
}

// look takes what the broker says of the work queue.
func (s *stalls) look(q *queue, conn *link.Conn, ready, consumers int) {
	if s.conn.Load() != conn { // it has yet to consume
		return
	}
	var found []millrace.Hazard
	for _, stall := range s.retries.Look(time.Now(), ready, consumers, s.consuming.Load()) {
		found = append(found, millrace.Hazard{
			Kind: millrace.HazardStalled, Severity: millrace.SeverityWarning, Queue: stall.Queue, Fix: wire.StallFix,
			Text: fmt.Sprintf("retries for queue %q are late: the broker has not moved them on from %q for %v; none is lost",
				q.name, stall.Queue, stall.Late.Round(time.Second)),
		})
	}
	q.setHazards("stalls", found...)
}
