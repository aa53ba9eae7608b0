package middleware

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/nils"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/topology"
)

// Config sets up the middlewares of one queue. [Stack] needs Queue and
// Publisher; a single middleware reads only the fields that its comment names,
// and Name, Telemetry, Logger and OnEvent.
type Config struct {
	// Queue is the queue that the handler consumes. It gives the attempts, the
	// delays and the dead-letter queue.
	Queue topology.Queue

	// Name is the handler's name in dedup keys, dead letters and events.
	// Default: its name on the Watermill router, else the queue's name.
	Name string

	// Publisher sends retries and dead letters. It must stay open until the
	// router has closed, so it cannot be a handler's own: Watermill closes that
	// one while handlers still run.
	Publisher Publisher

	// InProcess, for [Stack], is for a queue that has no side queues: a message is
	// retried in the process, holding its worker, and is dropped instead of parked.
	// Publisher is then not needed.
	InProcess bool

	// Timeout bounds each attempt; [NoTimeout] turns it off. Default: 30 s.
	Timeout time.Duration

	// MaxAbandoned is how many handlers may still be running after their
	// timeout. At the limit no new attempt starts. Default: 256.
	MaxAbandoned int

	// RetryIf says whether a failed attempt, counted from 1, is worth another.
	// It is not asked about a permanent error or the last attempt. Default: yes.
	RetryIf func(err error, attempt int) bool

	// RetryDelay gives the wait after a failed attempt, in place of the queue's
	// Delays. A wait that has no retry queue goes by the publisher's ladder.
	RetryDelay func(attempt int, err error) time.Duration

	// Jitter lengthens each wait by a random part of itself, up to this much:
	// 0.5 turns 10 s into 10 to 15 s. It uses the ladder too. Default: none.
	Jitter float64

	// Limits gives a message a timeout or attempts of its own. Default: none.
	Limits func(*message.Message) Limits

	// Poison says which messages never reach the handler. Default: those over 16 MiB.
	Poison PoisonConfig

	// Park says what dead letters record, and who is told of them.
	Park ParkConfig

	// Dedup skips messages that were handled before. Default: off.
	Dedup *DedupConfig

	// Breaker pauses the queue while the handler keeps failing. Default: off.
	Breaker *BreakerConfig

	// Output publishes the messages that the handler returns. Default: they are
	// left to Watermill.
	Output *OutputConfig

	// Telemetry says where spans and metrics go. Default: the global providers.
	Telemetry millrace.Telemetry

	// Logger receives every event. Default: slog's default logger.
	Logger *slog.Logger

	// OnEvent observes the same events. Default: none.
	OnEvent func(millrace.Event)
}

// base is what every middleware knows.
type base struct {
	queue, name string
	report      report.Reporter
	limits      func(*message.Message) Limits
}

func (c Config) base() *base {
	return &base{queue: c.Queue.Name, name: c.Name, limits: c.Limits, report: report.Reporter{Logger: c.Logger, OnEvent: c.OnEvent, Telemetry: telemetry.New(c.Telemetry)}}
}

// stableName is the handler's name as it is known before the handler runs.
func (b *base) stableName(f *flight) string { return cmp.Or(b.name, f.handler, b.queue) }

func (b *base) handlerName(f *flight) string {
	if f.relay != nil {
		return cmp.Or(f.relay.Handler(), b.stableName(f))
	}
	return b.stableName(f)
}

// workQueue is the priority level that the message came from.
func (b *base) workQueue(f *flight) string {
	if f.control != nil {
		return f.control.Queue()
	}
	return b.queue
}

// emit fills in whom e is about.
func (b *base) emit(f *flight, e millrace.Event) {
	e.Queue, e.Handler, e.MessageID = b.workQueue(f), b.handlerName(f), f.uuid
	e.Shard, e.OrderKey = f.shard, f.order().Key
	f.note(e)
	b.report.Emit(e)
}

func (c Config) checkSending() error {
	if err := c.Queue.Validate(); err != nil {
		return fmt.Errorf("middleware: Config.Queue: %w", err)
	}
	if a, ok := c.Publisher.(adapter); nils.Is(c.Publisher) || ok && nils.Is(a.publisher) {
		return errors.New("middleware: Config.Publisher is nil: set it to a *publisher.Publisher, or to middleware.Adapt of another")
	} else if kind := a.exchangeType(); kind != "" {
		return fmt.Errorf("middleware: Config.Publisher adapts an AMQP publisher that sends to a %s exchange, where retries and dead letters "+
			"would reach no queue: use one from publisher.New, or package router/adopt", kind)
	}
	return nil
}

func checkCount(field string, n int) error {
	if n < 0 {
		return fmt.Errorf("middleware: %s is %d: use a positive number, or 0 for the default", field, n)
	}
	return nil
}

// checkDuration also catches a bare number that was meant as seconds.
func checkDuration(field string, d time.Duration) error {
	if d != 0 && d < time.Millisecond {
		return fmt.Errorf("middleware: %s is %v: use a duration such as 30*time.Second, or 0 for the default", field, d)
	}
	return nil
}
