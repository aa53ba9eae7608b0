package outbox

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/pgschema"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/publisher"
)

const (
	batchRows   = 100
	batchBytes  = 16 << 20
	dbTimeout   = time.Minute     // for what a batch does in the database
	finishGrace = 5 * time.Second // for the batch that a shutdown finds under way

	firstWait, lastWait = time.Second, 5 * time.Minute
)

// sendTimeout is how long a batch waits for the broker.
var sendTimeout = time.Minute

// begin has the server free the rows of a relay whose host has vanished.
var begin = pgx.TxOptions{BeginQuery: "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '3min'"}

// Rows that failed come after new ones, and only once they are due.
const takeRows = `
	SELECT id, exchange, routing_key, allow_unroutable, message_id, metadata, payload, due_at, failures FROM (
		SELECT *, sum(length(payload)) OVER (ORDER BY send_at, id) - length(payload) AS bytes_before FROM (
			SELECT * FROM millrace_outbox WHERE outbox = $1 AND send_at <= now()
			ORDER BY send_at, id LIMIT $2 FOR UPDATE SKIP LOCKED) locked) sized
	WHERE bytes_before < $3 ORDER BY send_at, id`

// Relay sends stored messages through pub, whatever its Exchange, and deletes
// each once the broker has confirmed it. A crash in between sends it twice.
//
// Any number of relays may run; they share the rows. One relay sends a
// transaction's messages in order. A message that the broker turns down, or does
// not confirm, stays with its error, and is tried again after a second, doubling
// to 5 minutes; later ones pass it.
//
// Relay rides out outages of the database and the broker, and returns nil when ctx
// ends. It fails if pub is closed or its login refused, or the table is missing.
func (o *Outbox) Relay(ctx context.Context, pub *publisher.Publisher) error {
	for failures := 0; ctx.Err() == nil; {
		if err := pub.Ready(ctx); err != nil && ctx.Err() == nil {
			return fmt.Errorf("outbox: %w", err)
		}
		n, err := o.relayBatch(ctx, pub)
		switch {
		case ctx.Err() != nil:
		case pgschema.IsMissing(err):
			return fmt.Errorf("outbox: %w", pgschema.Explain(err))
		case err != nil:
			failures++
			o.report.Emit(millrace.Event{Kind: millrace.EventInterrupted, Queue: "millrace_outbox", Err: err})
			backoff.Sleep(ctx, backoff.Exponential(failures, backoff.Pause, 5*time.Second))
		default:
			if failures = 0; n == 0 {
				backoff.Sleep(ctx, o.config.Interval)
			}
		}
	}
	return nil
}

type row struct {
	ID              int64
	Exchange        string
	RoutingKey      string
	AllowUnroutable bool
	MessageID       []byte
	Metadata        string
	Payload         []byte
	DueAt           *time.Time
	Failures        int
}

// relayBatch keeps its rows locked until their outcomes are recorded.
func (o *Outbox) relayBatch(life context.Context, pub *publisher.Publisher) (n int, _ error) {
	if life.Err() != nil {
		return 0, nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(life), sendTimeout+dbTimeout)
	defer cancel()
	defer context.AfterFunc(life, func() { time.AfterFunc(finishGrace, cancel) })()

	var unsent error
	err := pgx.BeginTxFunc(ctx, o.config.Pool, begin, func(tx pgx.Tx) error {
		found, _ := tx.Query(ctx, takeRows, o.config.Name, batchRows, batchBytes)
		rows, err := pgx.CollectRows(found, pgx.RowToStructByPos[row]) // which has Query's error too
		if n = len(rows); err != nil || n == 0 {
			return err
		}
		var changes pgx.Batch
		var sent []int64
		for i, err := range sendAll(ctx, pub, rows) {
			switch r := rows[i]; {
			case err == nil || r.AllowUnroutable && hadNoListener(err):
				sent = append(sent, r.ID)
			case ctx.Err() != nil || isBlameless(err, pub):
				unsent = err
			default:
				o.putOff(&changes, r, err)
			}
		}
		changes.Queue("DELETE FROM millrace_outbox WHERE id = ANY ($1)", sent)
		return tx.SendBatch(ctx, &changes).Close()
	})
	return n, errors.Join(err, unsent)
}

// sendAll leaves ctx the time to record the outcomes.
func sendAll(ctx context.Context, pub *publisher.Publisher, rows []row) []error {
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	waits := make([]func(context.Context) error, len(rows))
	for i, r := range rows {
		waits[i] = r.send(ctx, pub)
	}
	outcomes := make([]error, len(rows))
	for i, wait := range waits {
		outcomes[i] = wait(ctx)
	}
	return outcomes
}

// isBlameless reports whether a message keeps its place, because it never left or
// the broker is away.
func isBlameless(err error, pub *publisher.Publisher) bool {
	unconfirmed := errors.Is(err, publisher.ErrUnknown) || errors.Is(err, context.DeadlineExceeded)
	return errors.Is(err, publisher.ErrExpired) || errors.Is(err, publisher.ErrClosed) || unconfirmed && pub.State() != millrace.Connected
}

func (o *Outbox) putOff(changes *pgx.Batch, r row, cause error) {
	wait := backoff.Exponential(r.Failures+1, firstWait, lastWait)
	changes.Queue("UPDATE millrace_outbox SET failures = failures + 1, send_at = clock_timestamp() + $2::interval, last_error = $3 WHERE id = $1",
		r.ID, wait, fmt.Sprintf("%+q", wire.ErrorText(cause)))
	o.report.Emit(millrace.Event{
		Kind: millrace.EventHeld, Queue: "millrace_outbox", MessageID: string(r.MessageID),
		Attempt: r.Failures + 1, Category: millrace.CategoryOf(cause), Duration: wait, Err: cause,
	})
}

// send returns a way to wait for the outcome.
func (r row) send(ctx context.Context, pub *publisher.Publisher) func(context.Context) error {
	metadata, err := wire.Decode(r.Metadata)
	if err != nil {
		return func(context.Context) error { return fmt.Errorf("the column metadata: %w", err) }
	}
	msg := message.NewMessage(string(r.MessageID), r.Payload)
	for name, value := range metadata {
		msg.Metadata[name] = wire.Text(value)
	}
	var delay time.Duration
	if r.DueAt != nil {
		delay = time.Until(*r.DueAt)
	}
	return pub.PublishAfterAsync(ctx, delay, r.Exchange, r.RoutingKey, msg).Wait
}

// hadNoListener tells that from a missing exchange.
func hadNoListener(err error) bool {
	e, ok := errtype.As[*amqp.Error](err)
	return ok && e.Code == amqp.NoRoute
}
