package adopt

import (
	"context"
	"log/slog"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology/doctor"
)

// defaultDrain is within the 30 s that Watermill's router and Kubernetes wait by default.
const defaultDrain = 20 * time.Second

// Config sets up a [Kit]. Its zero value is the default.
type Config struct {
	// Configure changes how a queue is consumed. It is called for each subscription, with
	// Queue.Name and these defaults filled in: an Order with no Key, one worker, the
	// config's prefetch, 4 attempts with their delays, no timeout, no crash tracing and no
	// limit on a body's size.
	//
	// With a nil Order, failed messages wait in retry queues. A Prefetch that is left as it
	// is grows to what the workers or the keys need. The config declares the work queue, so
	// the fields of Queue that would change it are refused, as are Ack and DeadLetters.
	Configure func(c *router.Consumer)

	// Credentials is as for [millrace.Connection]: it supplies a password that rotates, or
	// OAuth 2 tokens. It replaces the account of every config given to the kit. Default: none.
	Credentials func(ctx context.Context) (user, password string, err error)

	// DrainTimeout is how long a subscription that ends waits for its running handlers,
	// before it cancels them. Give the router a longer CloseTimeout. Default: 20 s.
	DrainTimeout time.Duration

	// Doctor is as [router.Config.Doctor], for the queues that are subscribed to and that
	// outlast their consumer. Its URL is for the broker of the first subscription; for any
	// other broker one is derived. Default: off.
	Doctor *doctor.Config

	// Telemetry says where spans and metrics go. Default: the global providers.
	Telemetry millrace.Telemetry

	// Logger receives every event. Default: the logger that each subscriber and
	// publisher is given, or if that is nil, slog's default one.
	Logger *slog.Logger

	// OnEvent observes the same events. Default: none.
	OnEvent func(millrace.Event)
}
