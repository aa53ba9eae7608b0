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
	"github.com/millrace-go/millrace/internal/pgschema"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/publisher"
)

const (
	batchSize    = 100
	batchTimeout = 2 * time.Minute
	finishGrace  = 5 * time.Second // for the batch that a shutdown finds under way

	firstWait, lastWait = time.Second, 5 * time.Minute
)

// Relay sends stored messages through pub, whatever its Exchange, and deletes
// each once the broker has confirmed it. A crash in between sends it twice.
//
// Any number of relays may run; they share the rows. One relay keeps the order
// in which rows become visible. A message that the broker turns down stays, with
// its error, and is tried again after a second, doubling to 5 minutes; it holds
// up no other.
//
// Relay rides out outages of the database and the broker, and returns nil when ctx
// ends. It fails if pub is closed or its login refused, or the table is missing.
func (o *Outbox) Relay(ctx context.Context, pub *publisher.Publisher) error {
	for failures := 0; ctx.Err() == nil; {
		if err := pub.Ready(ctx); err != nil && ctx.Err() == nil {
			return fmt.Errorf("outbox: %w", err)
		}
		n, err := o.relayBatch(ctx, pub)
		switch err = pgschema.Explain(err); {
		case ctx.Err() != nil:
		case millrace.CategoryOf(err) == millrace.CategoryConfiguration:
			return fmt.Errorf("outbox: %w", err)
		case err != nil:
			failures++
			o.report.Emit(millrace.Event{Kind: millrace.EventInterrupted, Queue: "millrace_outbox", Err: err})
			backoff.Sleep(ctx, backoff.Exponential(failures, backoff.Pause, 5*time.Second))
		default:
			if failures = 0; n < batchSize {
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
	ctx, cancel := context.WithTimeout(context.WithoutCancel(life), batchTimeout)
	defer cancel()
	defer context.AfterFunc(life, func() { time.AfterFunc(finishGrace, cancel) })()

	var unsent error
	err := pgx.BeginTxFunc(ctx, o.config.Pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		// Rows that failed come after new ones, and only once they are due.
		found, _ := tx.Query(ctx, `SELECT id, exchange, routing_key, allow_unroutable, message_id, metadata, payload, due_at, failures
			FROM millrace_outbox WHERE send_at <= now() ORDER BY send_at, id LIMIT $1 FOR UPDATE SKIP LOCKED`, batchSize)
		rows, err := pgx.CollectRows(found, pgx.RowToStructByPos[row]) // which has Query's error too
		if n = len(rows); err != nil || n == 0 {
			return err
		}
		outcomes := make([]func(context.Context) error, n)
		for i, r := range rows {
			outcomes[i] = r.send(ctx, pub)
		}
		var changes pgx.Batch
		var sent []int64
		for i, r := range rows {
			switch err := outcomes[i](ctx); {
			case err == nil || r.AllowUnroutable && hadNoListener(err):
				sent = append(sent, r.ID)
			case errors.Is(err, publisher.ErrExpired), errors.Is(err, publisher.ErrClosed), ctx.Err() != nil:
				unsent = err // through no fault of its own
			default:
				wait := backoff.Exponential(r.Failures+1, firstWait, lastWait)
				changes.Queue("UPDATE millrace_outbox SET failures = failures + 1, send_at = clock_timestamp() + $2::interval, last_error = $3 WHERE id = $1",
					r.ID, wait, fmt.Sprintf("%+q", wire.ErrorText(err)))
				o.report.Emit(millrace.Event{
					Kind: millrace.EventHeld, Queue: "millrace_outbox", MessageID: string(r.MessageID),
					Attempt: r.Failures + 1, Category: millrace.CategoryOf(err), Duration: wait, Err: err,
				})
			}
		}
		changes.Queue("DELETE FROM millrace_outbox WHERE id = ANY ($1)", sent)
		return tx.SendBatch(ctx, &changes).Close()
	})
	return n, errors.Join(err, unsent)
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
	e, ok := errors.AsType[*amqp.Error](err)
	return ok && e.Code == amqp.NoRoute
}
