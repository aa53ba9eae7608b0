// Package inbox makes a handler's effects in PostgreSQL happen exactly once. The
// handler gets a transaction in which the message's id is already recorded, and
// the ack follows the commit. A duplicate finds the record and does not run.
//
// Effects outside that transaction are not covered. To publish, use package outbox.
//
// A handler of batches may call one of these handlers for each of its messages. As a middleware
// round a handler of batches the inbox is refused, and messages wait.
package inbox

import (
	"cmp"
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/middleware/internal/outage"
)

const maxPlainID = 512

// ErrNoID is the permanent failure of a message that has no id.
var ErrNoID = errors.New("inbox: the message has no id, so a duplicate could not be told: have its sender set the AMQP message id, " +
	"and read it with millrace.Marshaler, since watermill-amqp's default marshaler drops that id; or set Config.ID")

// Config sets up an [Inbox]. Only Pool or DB is required.
type Config struct {
	// Pool is the caller's to close. Each running handler holds a connection.
	Pool *pgxpool.Pool

	// TxOptions are those of each handler's transaction on Pool. Default: the database's.
	TxOptions pgx.TxOptions

	// ID names a message. Default: its UUID, or if that is empty, its AMQP message id.
	ID func(*message.Message) string

	// TTL is how long [Inbox.Prune] leaves a record. A duplicate or a replay that
	// comes later runs again. Default: 30 days.
	TTL time.Duration

	// Logger and OnEvent receive an event for each duplicate, and a hazard while the
	// database fails. Default: slog's default logger.
	Logger  *slog.Logger
	OnEvent func(millrace.Event)

	// DB takes the place of Pool, for database/sql and what is built on it. Its driver
	// is pgx's or lib/pq, wrapped or not. It is the caller's to close.
	DB *sql.DB

	// Isolation is that of each handler's transaction on DB. Default: the database's.
	Isolation sql.IsolationLevel
}

// Inbox is safe for concurrent use.
type Inbox struct {
	config Config
	db     pg.DB
	report report.Reporter
	outage *outage.Status
	doubts *doubts

	heldUp        atomic.Pointer[time.Time] // see watch
	dropsPrepared atomic.Bool               // a pooler has lost a statement that pgx prepared for a handler
}

var isolations = []sql.IsolationLevel{sql.LevelDefault, sql.LevelReadUncommitted, sql.LevelReadCommitted, sql.LevelRepeatableRead, sql.LevelSerializable}

// New checks the config. It does not touch the database; see [Inbox.Migrate].
func New(config Config) (*Inbox, error) {
	db := pg.DB{Pool: config.Pool, SQL: config.DB}
	if err := db.Check(); err != nil {
		return nil, fmt.Errorf("inbox: %w", err)
	}
	switch config.TTL = cmp.Or(config.TTL, 30*24*time.Hour); {
	case config.TTL < time.Second:
		return nil, fmt.Errorf("inbox: Config.TTL is %v: use a duration such as 720*time.Hour, or 0 for the default", config.TTL)
	case config.DB != nil && config.TxOptions != pgx.TxOptions{}:
		return nil, errors.New("inbox: Config.TxOptions does not apply to Config.DB: set Config.Isolation")
	case config.Pool != nil && config.Isolation != sql.LevelDefault:
		return nil, errors.New("inbox: Config.Isolation does not apply to Config.Pool: set Config.TxOptions")
	case !slices.Contains(isolations, config.Isolation):
		return nil, fmt.Errorf("inbox: Config.Isolation is %v, which PostgreSQL lacks: use sql.LevelReadCommitted, LevelRepeatableRead or LevelSerializable", config.Isolation)
	}
	if config.ID == nil {
		config.ID = defaultID
	}
	in := &Inbox{config: config, db: db, report: report.Reporter{Logger: config.Logger, OnEvent: config.OnEvent}, doubts: newDoubts()}
	in.outage = &outage.Status{
		Store: "the inbox's database", Report: in.report, ReportAlways: true,
		Fix: "cure that cause, and see that the pool has a connection for each worker; until then messages wait, and spend no attempts",
	}
	return in, nil
}

// Handler returns a handler for a router. Each name gets each message once, so
// it must stay the same from one deploy to the next.
//
// If handle returns nil its transaction is committed, and otherwise rolled back;
// it must do neither itself. After a serialization failure or a deadlock it is
// called again with a new one, up to 20 times within the same attempt. When the
// message's context ends, the transaction does too. If the database fails, the
// message is retried and spends no attempt.
//
// Handler panics unless the inbox has a [Config.Pool].
func (in *Inbox) Handler(name string, handle func(*message.Message, pgx.Tx) error) message.NoPublishHandlerFunc {
	if in.db.Pool == nil {
		panic("inbox: Handler gives a pgx.Tx, which needs Config.Pool: with Config.DB, use SQLHandler")
	}
	if handle == nil {
		return nil // for the router to refuse
	}
	h := &handler{Inbox: in, name: name, options: pg.Options{Pgx: in.config.TxOptions}}
	h.call = func(msg *message.Message, tx *pg.Tx) error { return handle(msg, tx.Pgx) }
	return h.handle
}

// SQLHandler is [Inbox.Handler] for database/sql. It panics unless the inbox has a [Config.DB].
func (in *Inbox) SQLHandler(name string, handle func(*message.Message, *sql.Tx) error) message.NoPublishHandlerFunc {
	return HandlerWith(in, name, in.config.DB.BeginTx, handle)
}

// SQLTx is a type that embeds a *sql.Tx, as *sqlx.Tx does.
type SQLTx interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	Commit() error
	Rollback() error
}

// HandlerWith is [Inbox.SQLHandler] for a library's own type of transaction. begin
// starts one on [Config.DB] with the context and options that it is given, as sqlx's
// DB.BeginTxx does.
func HandlerWith[Tx SQLTx](
	in *Inbox, name string, begin func(context.Context, *sql.TxOptions) (Tx, error), handle func(*message.Message, Tx) error,
) message.NoPublishHandlerFunc {
	switch {
	case in.db.SQL == nil:
		panic("inbox: a handler for database/sql needs Config.DB: with Config.Pool, use Handler")
	case begin == nil:
		panic("inbox: HandlerWith has a nil begin: give it a function such as sqlx's DB.BeginTxx")
	case handle == nil:
		return nil // for the router to refuse
	}
	h := &handler{Inbox: in, name: name, options: pg.Options{SQL: sql.TxOptions{Isolation: in.config.Isolation}}}
	h.options.BeginSQL = func(ctx context.Context, options *sql.TxOptions) (pg.SQLTx, error) { return begin(ctx, options) }
	h.call = func(msg *message.Message, tx *pg.Tx) error {
		own, _ := tx.SQL.(Tx) // it came from begin
		return handle(msg, own)
	}
	return h.handle
}

// storable hashes what a text column or its index cannot hold.
func storable(text string) string {
	const prefix = "sha256:"
	if len(text) <= maxPlainID && utf8.ValidString(text) && !strings.Contains(text, "\x00") && !strings.HasPrefix(text, prefix) {
		return text
	}
	sum := sha256.Sum256([]byte(text))
	return prefix + hex.EncodeToString(sum[:])
}
