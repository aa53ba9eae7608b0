// Package outbox publishes inside a PostgreSQL transaction. A message is stored
// with the caller's other changes, so it is sent if and only if they are
// committed, and it outlives a crash or a broker outage of any length.
//
// A relay sends each message at least once; see [Outbox.Relay].
package outbox

import (
	"cmp"
	"database/sql"
	"fmt"
	"log/slog"
	"runtime"
	"strings"
	"time"
	"unicode/utf8"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/telemetry"
)

// Config sets up an [Outbox]. It needs Pool or DB, and nothing else.
type Config struct {
	// Pool is for the relay, Migrate and the backlog. It is the caller's to close.
	Pool *pgxpool.Pool

	// DB takes the place of Pool, with any driver for PostgreSQL. Whichever is set,
	// messages can be stored in transactions of both kinds.
	DB *sql.DB

	// Name keeps apart outboxes that share the table, as those for different brokers
	// must: a relay sends only the rows of its name. Default: "default".
	Name string

	// Exchange is where messages go, with the topic as their routing key.
	// Default: none, so the topic is a queue's name.
	Exchange string

	// AllowUnroutable lets the broker discard a message that no queue is bound for.
	// Default: it stays in the table, and is tried again.
	AllowUnroutable bool

	// Watermill is the config of the watermill-amqp publisher that the outbox replaces.
	// Publish then stores what that would send: its exchange and routing key for the topic,
	// and its Marshaler's headers, properties and body, without a delay. A message that no
	// queue is bound for is discarded unless it has Publish.Mandatory. Its Connection is
	// not used, and jobs and events are not affected. Default: none.
	Watermill *wamqp.Config

	// Interval is how often an idle relay looks at the table. Default: 200 ms.
	Interval time.Duration

	// PollOnly turns off NOTIFY when messages are stored, and LISTEN in the relay.
	// Default: a commit wakes the relays whose connection allows it.
	PollOnly bool

	// Telemetry says where the backlog's metrics go, and how a trace's context is
	// carried. Default: the global providers.
	Telemetry millrace.Telemetry

	// Logger and OnEvent receive [millrace.EventHeld] for a message that the broker
	// turns down. Default: slog's default logger.
	Logger  *slog.Logger
	OnEvent func(millrace.Event)
}

// Outbox is safe for concurrent use.
type Outbox struct {
	config   Config
	db       pg.DB
	report   report.Reporter
	monitor  *monitor
	notifies notifyLimit
}

// New checks the config. It does not touch the database; see [Outbox.Migrate].
func New(config Config) (*Outbox, error) {
	config.Name = cmp.Or(config.Name, "default")
	config.Interval = cmp.Or(config.Interval, 200*time.Millisecond)
	db := pg.DB{Pool: config.Pool, SQL: config.DB}
	switch err := db.Check(); {
	case err != nil:
		return nil, fmt.Errorf("outbox: %w", err)
	case !isText(config.Name):
		return nil, fmt.Errorf("outbox: Config.Name is %.80q: use text", config.Name)
	case config.Interval < time.Millisecond:
		return nil, fmt.Errorf("outbox: Config.Interval is %v: use a duration such as time.Second, or 0 for the default", config.Interval)
	}
	if config.Watermill != nil {
		own := *config.Watermill
		config.Watermill = &own
		if err := checkWatermill(config); err != nil {
			return nil, fmt.Errorf("outbox: %w", err)
		}
	}
	o := &Outbox{config: config, db: db, monitor: newMonitor(db, config.Name)}
	o.report = report.Reporter{Logger: config.Logger, OnEvent: config.OnEvent, Telemetry: telemetry.New(config.Telemetry)}
	// An outbox has no Close, so its metrics last as long as it is in use.
	runtime.AddCleanup(o, func(stop func()) { stop() }, o.report.Telemetry.WatchOutbox(o.monitor.collect))
	return o, nil
}

func (o *Outbox) logger() *slog.Logger { return cmp.Or(o.config.Logger, slog.Default()) }

// isText reports whether a text column can hold s.
func isText(s string) bool { return utf8.ValidString(s) && !strings.Contains(s, "\x00") }
