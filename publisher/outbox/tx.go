package outbox

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/nils"
	"github.com/millrace-go/millrace/internal/outgoing"
	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

var errNilTx = errors.New("the transaction is nil: begin one")

// SQLTx is a transaction of database/sql on PostgreSQL: a *sql.Tx, a *sqlx.Tx, or in
// GORM, tx.Statement.ConnPool. A value without a Commit method, such as a *sql.DB,
// is refused.
type SQLTx interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// Tx is an outbox bound to one transaction, which its caller ends. It is a
// [message.Publisher], so Watermill's command and event buses can use it.
type Tx struct {
	outbox *Outbox
	exec   func(ctx context.Context, query string, args ...any) error
	unfit  error // of the transaction
	key    string
}

var _ message.Publisher = (*Tx)(nil)

// Bind returns the outbox in tx, which may be an inbox handler's.
func (o *Outbox) Bind(tx pgx.Tx) *Tx {
	if nils.Is(tx) {
		return &Tx{outbox: o, unfit: errNilTx}
	}
	return &Tx{outbox: o, exec: func(ctx context.Context, query string, args ...any) error {
		_, err := pg.FromPgx(tx).Exec(ctx, query, args...)
		return err
	}}
}

// BindSQL is [Outbox.Bind] for database/sql. If tx is no transaction, each use of the
// result fails.
func (o *Outbox) BindSQL(tx SQLTx) *Tx {
	if nils.Is(tx) {
		return &Tx{outbox: o, unfit: errNilTx}
	}
	if _, ok := tx.(interface{ Commit() error }); !ok {
		return &Tx{outbox: o, unfit: fmt.Errorf("a %T is no transaction, so its messages would be sent whatever became of the other changes: begin one", tx)}
	}
	tx = unprepared(tx)
	return &Tx{outbox: o, exec: func(ctx context.Context, query string, args ...any) error {
		return explainPrepared(tx, pg.ExecOn(ctx, tx, query, args...))
	}}
}

// Publish stores the messages in tx, which may be an inbox handler's. They keep
// their metadata and delay, and carry ctx's trace. Give each a UUID, by which its
// consumer can tell a duplicate, and to keep them in order, a [millrace.HeaderOrderKey].
// With [Config.Watermill] they arrive as from that config's publisher.
func (o *Outbox) Publish(ctx context.Context, tx pgx.Tx, topic string, msgs ...*message.Message) error {
	return o.Bind(tx).publish(ctx, topic, msgs)
}

// PublishSQL is [Outbox.Publish] for database/sql.
func (o *Outbox) PublishSQL(ctx context.Context, tx SQLTx, topic string, msgs ...*message.Message) error {
	return o.BindSQL(tx).publish(ctx, topic, msgs)
}

// WithOrderKey returns a Tx that sets [millrace.HeaderOrderKey] on all that it stores.
//
// The messages of one key are sent in the order in which their transactions commit,
// and within one, in the order of the calls. Each is sent only once the broker has
// confirmed the one before it. A key is text of at most 255 bytes, and cannot be used
// with a delay or a priority. An empty key sets nothing.
func (t *Tx) WithOrderKey(key string) *Tx {
	keyed := *t
	keyed.key = key
	return &keyed
}

// Publish is [Outbox.Publish] with the context of the first message.
func (t *Tx) Publish(topic string, msgs ...*message.Message) error {
	ctx := context.Background()
	if len(msgs) > 0 && msgs[0] != nil {
		ctx = msgs[0].Context()
	}
	return t.publish(ctx, topic, msgs)
}

// Close does nothing: the transaction is its caller's to end.
func (*Tx) Close() error { return nil }

func (t *Tx) publish(ctx context.Context, topic string, msgs []*message.Message) error {
	rows := make([]row, len(msgs))
	for i, msg := range msgs {
		var err error
		if rows[i], err = t.rowOfMessage(ctx, topic, msg); err != nil {
			return fmt.Errorf("outbox: a message to %.255q: %w", topic, err)
		}
	}
	return t.store(ctx, rows...)
}

func (t *Tx) rowOfMessage(ctx context.Context, topic string, msg *message.Message) (row, error) {
	if msg == nil {
		return row{}, errors.New("it is nil")
	}
	if t.outbox.config.Watermill != nil {
		return t.rowOfWatermill(ctx, topic, msg)
	}
	now := time.Now()
	due, err := wire.DueOf(msg, now)
	if err != nil {
		return row{}, err
	}
	m := outgoing.Message{Message: msg.Copy()}
	if !due.IsZero() {
		m.Delay = due.Sub(now)
	}
	m.Exchange, m.RoutingKey = millrace.Marshaler{}.Destination(msg, t.outbox.config.Exchange, topic)
	r, err := t.rowOf(ctx, m)
	r.allowUnroutable = t.outbox.config.AllowUnroutable
	return r, err
}

// Enqueue stores a job, which then arrives as from [publisher.Enqueue], whatever the
// outbox's Exchange, AllowUnroutable and Watermill. Its delay runs from this call.
func Enqueue[T any](ctx context.Context, tx *Tx, queue string, job publisher.Job[T]) error {
	m, err := outgoing.OfJob(queue, job)
	if err != nil {
		return fmt.Errorf("outbox: %w", err)
	}
	r, err := tx.rowOf(ctx, m)
	if err == nil && r.orderKey != "" && job.Priority != topology.Normal {
		err = errKeyAndPriority
	}
	if err != nil {
		return fmt.Errorf("outbox: job %.80q: %w", job.Type, err)
	}
	return tx.store(ctx, r)
}

// Emit stores an event, which then arrives as from [publisher.Emit]: the relay declares
// its exchange, and it is no error if nobody listens. Its delay runs from this call.
func Emit[T any](ctx context.Context, tx *Tx, event publisher.Event[T]) error {
	m, err := outgoing.OfEvent(event)
	if err != nil {
		return fmt.Errorf("outbox: %w", err)
	}
	r, err := tx.rowOf(ctx, m)
	if err != nil {
		return fmt.Errorf("outbox: event for %.80q: %w", event.Exchange, err)
	}
	return tx.store(ctx, r)
}
