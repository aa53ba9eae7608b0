// Package outbox publishes inside a PostgreSQL transaction. A message is stored
// with the caller's other changes, so it is sent if and only if they are
// committed, and it outlives a crash or a broker outage of any length.
//
// A relay sends each message at least once; see [Outbox.Relay].
package outbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/pgschema"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

var schema = pgschema.Schema{Part: "outbox", Steps: []string{
	`
CREATE TABLE millrace_outbox (
	id               bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
	outbox           text NOT NULL,
	exchange         text NOT NULL,
	routing_key      text NOT NULL,
	allow_unroutable boolean NOT NULL,
	message_id       bytea NOT NULL,
	metadata         text NOT NULL,
	payload          bytea NOT NULL,
	due_at           timestamptz,
	created_at       timestamptz NOT NULL DEFAULT now(),
	send_at          timestamptz NOT NULL DEFAULT '-infinity',
	failures         integer NOT NULL DEFAULT 0,
	last_error       text
);
CREATE INDEX millrace_outbox_send_at ON millrace_outbox (outbox, send_at, id);`,
}}

// Schema returns the SQL of each version of the table, from 1, for a migration
// tool of your own. Later releases only add to the list.
func Schema() []string { return schema.SQL() }

// Config sets up an [Outbox]. Only Pool is required.
type Config struct {
	// Pool is for the relay and for Migrate. It is the caller's to close.
	Pool *pgxpool.Pool

	// Name keeps apart outboxes that share the table, as those for different brokers
	// must: a relay sends only the rows of its name. Default: "default".
	Name string

	// Exchange is where messages go, with the topic as their routing key.
	// Default: none, so the topic is a queue's name.
	Exchange string

	// AllowUnroutable lets the broker discard a message that no queue is bound for.
	// Default: it stays in the table, and is tried again.
	AllowUnroutable bool

	// Interval is how often an idle relay looks at the table. Default: 200 ms.
	Interval time.Duration

	// Telemetry says how a trace's context is carried. Default: as W3C says.
	Telemetry millrace.Telemetry

	// Logger and OnEvent receive [millrace.EventHeld] for a message that the broker
	// turns down. Default: slog's default logger.
	Logger  *slog.Logger
	OnEvent func(millrace.Event)
}

// Outbox is safe for concurrent use.
type Outbox struct {
	config Config
	report report.Reporter
}

// New checks the config. It does not touch the database; see [Outbox.Migrate].
func New(config Config) (*Outbox, error) {
	config.Name = cmp.Or(config.Name, "default")
	switch config.Interval = cmp.Or(config.Interval, 200*time.Millisecond); {
	case config.Pool == nil:
		return nil, errors.New("outbox: Config.Pool is nil: set it to one from pgxpool.New")
	case !isText(config.Name):
		return nil, fmt.Errorf("outbox: Config.Name is %.80q: use text", config.Name)
	case config.Interval < time.Millisecond:
		return nil, fmt.Errorf("outbox: Config.Interval is %v: use a duration such as time.Second, or 0 for the default", config.Interval)
	}
	return &Outbox{config: config, report: report.Reporter{Logger: config.Logger, OnEvent: config.OnEvent, Telemetry: telemetry.New(config.Telemetry)}}, nil
}

// Migrate creates or updates the table, in the connection's current schema. Any
// number of replicas may call it at once.
func (o *Outbox) Migrate(ctx context.Context) error {
	return schema.Migrate(ctx, pg.DB{Pool: o.config.Pool})
}

// Publish stores the messages in tx, which may be an inbox handler's. They keep
// their metadata and delay, and carry ctx's trace. Give each a UUID, by which its
// consumer can tell a duplicate.
func (o *Outbox) Publish(ctx context.Context, tx pgx.Tx, topic string, msgs ...*message.Message) error {
	var batch pgx.Batch
	for _, msg := range msgs {
		values, err := o.row(ctx, topic, msg)
		if err != nil {
			return fmt.Errorf("outbox: a message to %.255q: %w", topic, err)
		}
		batch.Queue(`INSERT INTO millrace_outbox (outbox, exchange, routing_key, allow_unroutable, message_id, metadata, payload, due_at)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8)`, values...)
	}
	if err := tx.SendBatch(ctx, &batch).Close(); err != nil {
		return fmt.Errorf("outbox: %w", pgschema.Explain(err))
	}
	return nil
}

// row refuses now what the relay could never send.
func (o *Outbox) row(ctx context.Context, topic string, msg *message.Message) ([]any, error) {
	if msg == nil {
		return nil, errors.New("it is nil")
	}
	given := msg // a copy has no context
	msg = msg.Copy()
	o.report.Telemetry.Carry(ctx, msg.Metadata)
	delete(msg.Metadata, millrace.MetadataShard)
	exchange, key := millrace.Marshaler{}.Destination(msg, o.config.Exchange, topic)
	publishing, unsendable := millrace.Marshaler{}.Marshal(msg)
	due, undue := wire.DueOf(given, time.Now())
	if err := cmp.Or(unsendable, undue, wire.CheckShort("the exchange's name", exchange), wire.CheckShort("the routing key", key)); err != nil {
		return nil, err
	}
	if !isText(exchange) || !isText(key) {
		return nil, errors.New("its exchange or routing key is not UTF-8, or has a NUL byte")
	}
	var dueAt *time.Time
	if !due.IsZero() {
		if time.Until(due) > topology.MaxDelay || msg.Metadata[millrace.MetadataExpiration] != "" {
			return nil, fmt.Errorf("its delay is over %v, or it has an expiration too", topology.MaxDelay)
		}
		if err := wire.Fit(&publishing, wire.DefaultFrameMax-wire.LadderRoom); err != nil {
			return nil, err
		}
		due = due.Add(time.Microsecond) // the column rounds down
		dueAt = &due
	}
	metadata := amqp.Table{}
	for name, value := range msg.Metadata {
		metadata[name] = value
	}
	return []any{o.config.Name, exchange, key, o.config.AllowUnroutable, append([]byte{}, msg.UUID...), wire.Encode(metadata), append([]byte{}, msg.Payload...), dueAt}, nil
}

// isText reports whether a text column can hold s.
func isText(s string) bool { return utf8.ValidString(s) && !strings.Contains(s, "\x00") }
