package router

import (
	"log/slog"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/doctor"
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

	// Compression compresses the large bodies that this publisher sends, but never a
	// retry or a dead letter. Default: none.
	Compression publisher.Compression

	// Ladder holds that publisher's delayed messages, and retries whose delay has
	// no retry queue. Default: the one that the vhost's services share.
	Ladder topology.Ladder

	// Doctor has the broker's set-up examined through its management API, once the queues
	// are declared and then every 5 minutes. That neither delays nor fails the start: the
	// findings are events, and in [Status.Hazards]. Give it a URL, or leave it empty to
	// derive one from the Connection. Default: off.
	Doctor *doctor.Config

	// Version is the application's, for dead letters. Default: the main
	// module's, from the build.
	Version string

	// Telemetry says where spans and metrics go. Default: the global providers.
	Telemetry millrace.Telemetry

	// Logger receives every event. For a Watermill logger, see
	// [millrace.WatermillLogger]. Default: slog's default logger.
	Logger *slog.Logger

	// OnEvent observes the same events. Default: none.
	OnEvent func(millrace.Event)
}
