// Package inbox makes a handler's effects in PostgreSQL happen exactly once. The
// handler gets a transaction in which the message's id is already recorded, and
// the ack follows the commit. A duplicate finds the record and does not run.
//
// Effects outside that transaction are not covered. To publish, use package outbox.
package inbox

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/pgschema"
	"github.com/millrace-go/millrace/internal/report"
)

const (
	maxConflicts = 20 // within one attempt
	maxPlainID   = 512
)

var (
	// ErrNoID is the permanent failure of a message that has no id.
	ErrNoID = errors.New("inbox: the message has no id, so a duplicate could not be told: have its sender set the AMQP message id, or set Config.ID")

	errNacked = errors.New("the handler nacked the message")
)

// Config sets up an [Inbox]. Only Pool is required.
type Config struct {
	// Pool is the caller's to close. Each running handler holds a connection.
	Pool *pgxpool.Pool

	// TxOptions are those of each handler's transaction. Default: the database's.
	TxOptions pgx.TxOptions

	// ID names a message. Default: its UUID.
	ID func(*message.Message) string

	// TTL is how long [Inbox.Prune] leaves a record. A duplicate or a replay that
	// comes later runs again. Default: 30 days.
	TTL time.Duration

	// Logger and OnEvent receive an event for each duplicate. Default: slog's
	// default logger.
	Logger  *slog.Logger
	OnEvent func(millrace.Event)
}

// Inbox is safe for concurrent use.
type Inbox struct {
	config Config
	report report.Reporter
}

// New checks the config. It does not touch the database; see [Inbox.Migrate].
func New(config Config) (*Inbox, error) {
	switch config.TTL = cmp.Or(config.TTL, 30*24*time.Hour); {
	case config.Pool == nil:
		return nil, errors.New("inbox: Config.Pool is nil: set it to one from pgxpool.New")
	case config.TTL < time.Second:
		return nil, fmt.Errorf("inbox: Config.TTL is %v: use a duration such as 720*time.Hour, or 0 for the default", config.TTL)
	}
	if config.ID == nil {
		config.ID = func(msg *message.Message) string { return msg.UUID }
	}
	return &Inbox{config: config, report: report.Reporter{Logger: config.Logger, OnEvent: config.OnEvent}}, nil
}

// Handler returns a handler for a router. Each name gets each message once, so
// it must stay the same from one deploy to the next.
//
// If handle returns nil its transaction is committed, and otherwise rolled back;
// it must do neither itself. After a serialization failure or a deadlock it is
// called again with a new one, up to 20 times within the same attempt. When the
// message's context ends, the transaction does too.
func (in *Inbox) Handler(name string, handle func(*message.Message, pgx.Tx) error) message.NoPublishHandlerFunc {
	if handle == nil {
		return nil // for the router to refuse
	}
	return func(msg *message.Message) error {
		id := in.config.ID(msg)
		if id == "" {
			return millrace.Malformed(ErrNoID)
		}
		for conflicts := 1; ; conflicts++ {
			duplicate, err := in.once(name, id, msg, handle)
			if duplicate && err == nil {
				in.report.Emit(millrace.Event{Kind: millrace.EventDuplicate, Handler: name, MessageID: msg.UUID})
			}
			if !isConflict(err) || conflicts == maxConflicts ||
				!backoff.Sleep(msg.Context(), backoff.Jitter(backoff.Exponential(conflicts, 2*time.Millisecond, backoff.Pause))) {
				return err
			}
		}
	}
}

// once records first. A copy that runs at the same time waits there for the outcome.
func (in *Inbox) once(name, id string, msg *message.Message, handle func(*message.Message, pgx.Tx) error) (duplicate bool, _ error) {
	ctx := msg.Context()
	conn, release, err := in.acquire(ctx)
	if err != nil {
		return false, fmt.Errorf("inbox: %w", err)
	}
	defer release()
	err = pgx.BeginTxFunc(ctx, conn, in.config.TxOptions, func(tx pgx.Tx) error {
		tag, err := tx.Exec(ctx, `INSERT INTO millrace_inbox (handler, message_id, expires_at) VALUES ($1, $2, now() + $3::interval)
			ON CONFLICT DO NOTHING`, storable(name), storable(id), in.config.TTL)
		if err != nil {
			return fmt.Errorf("inbox: recording the message: %w", pgschema.Explain(err))
		}
		if duplicate = tag.RowsAffected() == 0; duplicate {
			return nil
		}
		if err := handle(msg, tx); err != nil {
			return err
		}
		select {
		case <-msg.Nacked():
			return errNacked
		default:
			return context.Cause(ctx) // a handler that gave up may have done only a part
		}
	})
	return duplicate, err
}

// acquire lends a connection until ctx ends, and then cuts it. A handler that has
// outlived its timeout would otherwise keep its locks, and its place in the pool.
func (in *Inbox) acquire(ctx context.Context) (_ *pgx.Conn, release func(), _ error) {
	pooled, err := in.config.Pool.Acquire(ctx)
	if err != nil {
		return nil, nil, err
	}
	conn := pooled.Conn()
	socket := conn.PgConn().Conn()
	stop := context.AfterFunc(ctx, func() {
		pooled.Hijack()
		_ = socket.Close() // the only part of it that another goroutine may touch
	})
	return conn, func() {
		if stop() {
			pooled.Release()
		} else {
			_ = conn.Close(ctx)
		}
	}, nil
}

func isConflict(err error) bool {
	e, ok := errtype.As[*pgconn.PgError](err)
	return ok && (e.Code == "40001" || e.Code == "40P01")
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
