package subscriber

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/standin"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/internal/consume"
	"github.com/millrace-go/millrace/topology"
)

// Config sets up a [Subscriber]. Only Connection is required.
type Config struct {
	// Connection says how to reach the broker.
	Connection millrace.Connection

	// Queues are the layouts of the queues that will be subscribed to. One that
	// is not listed gets the default layout.
	Queues []topology.Queue

	// Workers is how many messages of a subscription are unsettled at a time.
	// One keeps their order. Default: 8.
	Workers int

	// Order hands out a message only once the one before it, of its key and queue,
	// has been acked. A nacked one comes again first, and the stack of package
	// middleware retries in place. Default: only for the Queues that are Ordered,
	// each of which is then one key.
	Order *router.Order

	// Prefetch is how many the broker sends ahead, those included. Default: 4
	// for each worker, and 4 times that, up to 1,024, while messages are small
	// and quick. With an Order, see [router.Consumer.Prefetch].
	Prefetch int

	// AtMostOnce acks each message before it is handed out, so that a crash or a
	// nack loses it. Default: it is acked when the handler acks.
	AtMostOnce bool

	// NackDelay is the wait before a nacked message is handed out again.
	// Default: 250 ms.
	NackDelay time.Duration

	// DrainTimeout is how long closing waits for unsettled messages. Give the
	// router a longer CloseTimeout. Default: 45 s.
	DrainTimeout time.Duration

	// CrashTracing finds and parks a message that kills the process. Default: on.
	CrashTracing millrace.CrashTracing

	// Publisher sets aside and parks messages that kill the process. It must stay
	// open until the subscriber has closed. Default: one of the subscriber's own.
	Publisher middleware.Publisher

	// Park says what the dead letters of such messages record, and who is told.
	Park middleware.ParkConfig

	// Telemetry says where spans and metrics go. Default: the global providers.
	Telemetry millrace.Telemetry

	// Logger receives every event. Default: slog's default logger.
	Logger *slog.Logger

	// OnEvent observes the same events. Default: none.
	OnEvent func(millrace.Event)
}

func (s *Subscriber) configure() (err error) {
	c := &s.config
	if err := standin.Validate(c.Connection); err != nil {
		return err
	}
	s.queues = map[string]topology.Queue{}
	for _, q := range c.Queues {
		if err := q.Validate(); err != nil {
			return err
		}
		if _, twice := s.queues[q.Name]; twice {
			return fmt.Errorf("field Queues has %q twice: list it once", q.Name)
		}
		s.queues[q.Name] = q.WithDefaults()
	}
	if c.DrainTimeout, err = consume.CheckDrain(c.DrainTimeout); err != nil {
		return err
	}
	_, err = s.pool("unlisted")
	for _, q := range c.Queues {
		if err == nil {
			_, err = s.pool(q.Name)
		}
	}
	return err
}

// pool returns how a queue is consumed.
func (s *Subscriber) pool(queue string) (consume.Config, error) {
	c, layout := &s.config, s.queues[queue]
	layout.Name = queue
	pool := consume.Config{
		Order: (*consume.Order)(c.Order), Workers: c.Workers, Prefetch: c.Prefetch, AtMostOnce: c.AtMostOnce, NackDelay: c.NackDelay, CrashTracing: c.CrashTracing,
		Stack: middleware.Config{Queue: layout, Publisher: c.Publisher, Park: c.Park, Telemetry: c.Telemetry, Logger: c.Logger, OnEvent: c.OnEvent},
	}
	if err := pool.Check(); err != nil {
		return pool, err
	}
	return pool, pool.CheckOrder(len(c.Connection.Shards))
}
