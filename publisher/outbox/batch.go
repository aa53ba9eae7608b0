package outbox

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/outgoing"
	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/publisher"
)

const (
	batchRows  = 100
	batchBytes = 16 << 20

	// A relay searches this many rows for some that no other relay has a claim on, unless
	// the first has not changed for stuckAfter. Then it searches all.
	searchRows = 1000
	stuckAfter = time.Second

	firstWait, lastWait = time.Second, 5 * time.Minute
)

// sendTimeout is how long a batch waits for the broker.
var sendTimeout = time.Minute

// batch is the rows that a relay sends in one transaction.
type batch struct {
	outbox   *Outbox
	pub      *publisher.Publisher
	tx       *pg.Tx
	stopping <-chan struct{}

	busy   bool // whether it has had rows
	sent   []int64
	failed []failure
	unsent error // why a row that was neither sent nor at fault keeps its place
}

type failure struct {
	row
	cause error
	wait  time.Duration
}

func (b *batch) params() params { return params{b.outbox.config.Name} }

// tryLock is the condition that this relay alone has a group of rows, until the batch ends.
// Groups whose hashes collide only take turns.
func tryLock(group string) string {
	return fmt.Sprintf("pg_try_advisory_xact_lock(hashtextextended($1 || ' ' || %s, 'millrace_outbox'::regclass::oid::bigint))", group)
}

// claim locks the groups of the first rows that it can, and returns them with the last of
// those rows' positions. group is an SQL expression of type text.
//
// The caller must read the groups' rows anew: a lock can come free in the middle of the search.
func (b *batch) claim(ctx context.Context, c *cursor, group string) (groups []string, last int64, _ error) {
	p := b.params()
	rows := c.rows(&p)
	query := fmt.Sprintf("SELECT g, n FROM (SELECT %s AS g, %s AS n %s ORDER BY %s LIMIT %d) first_rows WHERE %s LIMIT %d",
		group, c.position, rows, c.order, searchRows, tryLock("g"), batchRows)
	if time.Since(c.since) > stuckAfter {
		query = fmt.Sprintf("SELECT %s, %s %s AND %s ORDER BY %s LIMIT %d FOR UPDATE SKIP LOCKED", group, c.position, rows, tryLock(group), c.order, batchRows)
	}
	err := b.tx.Query(ctx, query, p, func(found pg.Row) error {
		var name string
		err := found.Scan(&name, &last)
		if len(groups) == 0 || name != groups[len(groups)-1] {
			groups = append(groups, name)
		}
		return err
	})
	return groups, last, err
}

// load reads rows in the order of an SQL array of their ids, as far as batchBytes allows, and
// returns the ids of the rest. It skips those that do not exist or fail the condition.
func (b *batch) load(ctx context.Context, ids, condition string, p params) (rows []row, rest []int64, _ error) {
	query := fmt.Sprintf(`
		SELECT id, exchange, routing_key, allow_unroutable, message_id, metadata, due_at, failures, fits, CASE WHEN fits THEN payload END FROM (
			SELECT n, o.*, sum(length(payload)) OVER (ORDER BY n) - length(payload) < %d AS fits
			FROM unnest(%s) WITH ORDINALITY AS wanted (id, n), LATERAL (SELECT * FROM millrace_outbox WHERE id BETWEEN wanted.id AND wanted.id ORDER BY id) o
			WHERE outbox = $1 AND %s) sized ORDER BY n`, batchBytes, ids, condition)
	err := b.tx.Query(ctx, query, p, func(found pg.Row) error {
		var r row
		var fits bool
		err := found.Scan(&r.id, &r.exchange, &r.routingKey, &r.allowUnroutable, &r.messageID, &r.metadata, &r.dueAt, &r.failures, &fits, &r.payload)
		if fits {
			rows = append(rows, r)
		} else {
			rest = append(rest, r.id)
		}
		return err
	})
	return rows, rest, err
}

// send returns a way to wait for the outcome. shard may be empty.
func (b *batch) send(ctx context.Context, r row, shard string) func(context.Context) error {
	metadata, err := wire.Decode(r.metadata)
	if err != nil {
		return func(context.Context) error { return fmt.Errorf("the column metadata: %w", err) }
	}
	m := outgoing.Message{Message: message.NewMessage(string(r.messageID), r.payload), Exchange: r.exchange, RoutingKey: r.routingKey, Shard: shard}
	for name, value := range metadata {
		m.Metadata[name] = wire.Text(value)
	}
	m.Declare = m.Metadata[metadataDeclare]
	if r.dueAt != nil {
		m.Delay = time.Until(*r.dueAt)
	}
	return outgoing.Send(ctx, b.pub, m)
}

// settle notes a row's outcome.
func (b *batch) settle(ctx context.Context, r row, outcome error) {
	switch {
	case r.isDone(outcome):
		b.sent = append(b.sent, r.id)
	case ctx.Err() != nil || isBlameless(outcome, b.pub):
		b.unsent = outcome
	default:
		longest := lastWait
		if errors.Is(outcome, errShardAway) {
			longest = shardWait
		}
		b.failed = append(b.failed, failure{r, outcome, backoff.Exponential(r.failures+1, firstWait, longest)})
	}
}

// isDone tells a message that had no listener from one whose exchange is missing.
func (r row) isDone(outcome error) bool {
	e, ok := errtype.As[*amqp.Error](outcome)
	return outcome == nil || r.allowUnroutable && ok && e.Code == amqp.NoRoute
}

// isBlameless reports whether a message keeps its place, because it never left or
// the broker is away.
func isBlameless(err error, pub *publisher.Publisher) bool {
	unconfirmed := errors.Is(err, publisher.ErrUnknown) || errors.Is(err, context.DeadlineExceeded)
	return errors.Is(err, publisher.ErrExpired) || errors.Is(err, publisher.ErrClosed) || unconfirmed && pub.State() != millrace.Connected
}

// givenRows finds the ids in $1 by the primary key; see [settings].
const givenRows = "ctid = ANY (ARRAY(SELECT ctid FROM millrace_outbox WHERE id = ANY ($1::bigint[]) ORDER BY id))"

// A row with a key keeps its send_at: its key has the time of the next try.
const putOff = `
	UPDATE millrace_outbox SET failures = failures + 1, last_error = ($3::text[])[array_position($1::bigint[], id)],
		send_at = CASE send_at WHEN 'infinity' THEN send_at ELSE clock_timestamp() + ($2::interval[])[array_position($1::bigint[], id)] END
	WHERE ` + givenRows

// record deletes the rows that were sent, and puts off those that failed.
func (b *batch) record(ctx context.Context) error {
	if _, err := b.tx.Exec(ctx, "DELETE FROM millrace_outbox WHERE "+givenRows, b.sent); err != nil || len(b.failed) == 0 {
		return err
	}
	for _, f := range b.failed {
		b.outbox.report.Emit(millrace.Event{
			Kind: millrace.EventHeld, Queue: "millrace_outbox", MessageID: string(f.messageID), OrderKey: f.orderKey,
			Attempt: f.failures + 1, Category: millrace.CategoryOf(f.cause), Duration: f.wait, Err: f.cause,
		})
	}
	_, err := b.tx.Exec(ctx, putOff,
		column(b.failed, func(f failure) int64 { return f.id }),
		column(b.failed, func(f failure) time.Duration { return f.wait }),
		column(b.failed, func(f failure) string { return fmt.Sprintf("%+q", wire.ErrorText(f.cause)) }))
	return err
}
