package doctor

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"log/slog"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/topology"
)

// Config says what to examine. Only Connection is required. Printing it shows no password.
type Config struct {
	// Connection is the broker, and its vhost. A router fills it in.
	Connection millrace.Connection

	// URL is the management API's, such as "https://rabbit.example.com:15671". If it has no
	// user and password, the Connection's account or token is used. An account needs the tag
	// monitoring, and no permission to configure, write or read. Default: the Connection's
	// host, with http and port 15672, or for amqps with https and port 15671.
	URL string

	// ShardURLs take the place of URL for a Connection with shards, by name. Default: as for URL.
	ShardURLs map[string]string

	// TLS is for https. Default: the Connection's.
	TLS *tls.Config

	// Queues are examined with their side queues. A router adds its own. Default: every
	// layout and ladder that Millrace has declared in the vhost.
	Queues []Queue

	// Ladder is examined too, if it exists. A router fills it in. Default: the shared one.
	Ladder topology.Ladder

	// Ignore leaves out the hazards that you have accepted. Default: none.
	Ignore func(millrace.Hazard) bool

	// Timeout bounds one check, which takes 15 s longer if dead-lettering may have stalled.
	// Default: 1 minute.
	Timeout time.Duration

	// Quick leaves out what takes seconds to see: stalled dead-lettering, and whether a queue
	// that is missing is only being declared. Default: the check waits for those.
	Quick bool

	// Interval is the time between a router's checks. Default: 5 minutes.
	Interval time.Duration
}

// Queue is a work queue to examine, or the queue of a cron scheduler.
type Queue struct {
	// Layout is what should be on the broker. Only its Name is required. With no Name but
	// a DeadLetter.Queue, that queue alone is examined, as a dead-letter queue.
	Layout topology.Queue

	// Discover is for a caller that knows the name but not the whole layout. The side
	// queues are then those that the broker has, and none is missed unless another needs it.
	Discover bool

	// HandlerTimeout is the longest that a handler runs, or negative for no limit. Default: 30 s.
	HandlerTimeout time.Duration
}

func (q Queue) isDeadLettersOnly() bool {
	return q.Layout.Name == "" && q.Layout.DeadLetter.Queue != ""
}

// Validate reports the first setting that cannot work.
func (c Config) Validate() error {
	if err := cmp.Or(c.Connection.Validate(), c.Ladder.Validate(), c.validateURLs()); err != nil {
		return fmt.Errorf("doctor: %w", err)
	}
	for _, q := range c.Queues {
		if q.isDeadLettersOnly() {
			continue
		}
		if err := q.Layout.Validate(); err != nil {
			return fmt.Errorf("doctor: %w", err)
		}
	}
	switch {
	case c.Timeout != 0 && c.Timeout < time.Millisecond:
		return fmt.Errorf("doctor: Config.Timeout is %v: use a duration such as time.Minute, or 0 for the default", c.Timeout)
	case c.Interval != 0 && c.Interval < time.Second:
		return fmt.Errorf("doctor: Config.Interval is %v: use a second or more, or 0 for the default", c.Interval)
	}
	return nil
}

func (c Config) validateURLs() error {
	if err := management.CheckURLs(c.Connection, c.URL, c.ShardURLs); err != nil {
		return fmt.Errorf("Config.%w", err)
	}
	return nil
}

// String names the broker, without its password.
func (c Config) String() string { return "doctor.Config(" + c.Connection.String() + ")" }

// GoString keeps passwords out of %#v.
func (c Config) GoString() string { return c.String() }

// LogValue keeps passwords out of slog's output.
func (c Config) LogValue() slog.Value { return slog.StringValue(c.String()) }
