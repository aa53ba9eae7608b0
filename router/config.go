package router

import (
	"log/slog"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher"
)

// Config sets up a [Router]. Only Connection is required.
type Config struct {
	// Connection says how to reach the broker. The router opens two: one to
	// consume and one to publish.
	Connection millrace.Connection

	// DrainTimeout is how long a shutdown waits for running handlers.
	// Default: 45 s.
	DrainTimeout time.Duration

	// Exchange is where [Router.Publisher] sends. Default: none, so its topic is
	// a queue's name.
	Exchange string

	// Buffer bounds what that publisher holds, retries and dead letters included.
	Buffer publisher.Buffer

	// Version is the application's, for dead letters. Default: the main
	// module's, from the build.
	Version string

	// Logger receives every event. For a Watermill logger, see
	// [millrace.WatermillLogger]. Default: slog's default logger.
	Logger *slog.Logger

	// OnEvent observes the same events. Default: none.
	OnEvent func(millrace.Event)
}
