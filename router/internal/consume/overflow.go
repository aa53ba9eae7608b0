package consume

import (
	"context"
	"errors"
	"log/slog"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/topology"
)

// The broker tells nobody what it drops from a listener's bounded queue. So it moves that
// to a second queue, whose purge gives the number. That queue has bounds of its own, for
// when this process stands still.
const (
	countEvery      = time.Second
	maxUncounted    = 100_000
	maxUncountedLen = 64 << 20
)

var errOverflow = errors.New("the listener is behind by more than its Queue.MaxLength or Queue.TTL")

func isBounded(layout topology.Queue) bool { return layout.MaxLength > 0 || layout.TTL > 0 }

// overflowArguments are those of the queue that gets what is dropped.
func overflowArguments() amqp.Table {
	return amqp.Table{
		"x-queue-type": topology.Classic.String(), "x-overflow": "drop-head",
		"x-max-length": int64(maxUncounted), "x-max-length-bytes": int64(maxUncountedLen),
	}
}

// ExclusiveArguments are those of a listener's queue. A full one drops its oldest
// event, since to refuse a new one would fail the publisher for all who listen.
func ExclusiveArguments(layout topology.Queue, overflow string) amqp.Table {
	arguments := amqp.Table{"x-queue-type": topology.Classic.String()}
	if layout.MaxLength > 0 {
		arguments["x-max-length"], arguments["x-overflow"] = int64(layout.MaxLength), "drop-head"
	}
	if layout.TTL > 0 {
		arguments["x-message-ttl"] = layout.TTL.Milliseconds()
	}
	if overflow != "" {
		arguments["x-dead-letter-exchange"], arguments["x-dead-letter-routing-key"] = "", overflow
	}
	return arguments
}

// countOverflow ends with stopping.
func countOverflow(stopping context.Context, s *source) {
	for backoff.Sleep(stopping, countEvery) {
		declared := s.exclusive.declared.Load()
		if declared == nil {
			continue
		}
		// After a failure the events stay, and are counted next time.
		if channel, err := declared.conn.Channel(); err == nil {
			n, _ := channel.QueuePurge(declared.overflow, false)
			_ = channel.Close() // the failure may have closed it
			reportOverflow(s.queue, n)
		}
	}
}

// reportOverflow makes an event for each, and one line in the log for all.
func reportOverflow(q *queue, n int) {
	if n == 0 {
		return
	}
	q.report.Log().Warn("millrace: dropped", "queue", q.name, "reason", millrace.ReasonOverflow, "count", n, "error", errOverflow)
	quiet := q.report
	quiet.Logger = slog.New(slog.DiscardHandler)
	for range n {
		quiet.Emit(millrace.Event{Kind: millrace.EventDropped, Queue: q.name, Handler: q.config.handler(), Reason: millrace.ReasonOverflow, Err: errOverflow})
	}
}
