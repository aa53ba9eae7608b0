package outbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/outgoing"
	"github.com/millrace-go/millrace/internal/pgschema"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// metadataDeclare holds the kind of an event's exchange. A relay that does not know it
// sends no header for it, as for any reserved name, and keeps the event until the
// exchange exists.
const metadataDeclare = "_amqp_declare"

var errKeyAndPriority = errors.New("it has both an ordering key and a priority, by which it would pass others of its key: remove one of them")

// row is a stored message.
type row struct {
	id                   int64
	exchange, routingKey string
	allowUnroutable      bool
	messageID            []byte
	metadata             string
	payload              []byte
	dueAt                *time.Time
	failures             int
	orderKey             string
}

// rowOf refuses now what the relay could never send. It changes m's metadata.
func (t *Tx) rowOf(ctx context.Context, m outgoing.Message) (row, error) {
	t.stamp(ctx, m.Metadata)
	delete(m.Metadata, millrace.MetadataShard)
	delete(m.Metadata, metadataDeclare)
	publishing, err := millrace.Marshaler{}.Marshal(m.Message)
	if err := cmp.Or(err, checkRoute(m), checkReserved(m), checkDelay(m, &publishing), checkOrderKey(m, publishing.Priority)); err != nil {
		return row{}, err
	}
	metadata := amqp.Table{}
	for name, value := range m.Metadata {
		metadata[name] = value
	}
	if m.Declare != "" {
		metadata[metadataDeclare] = m.Declare
	}
	r := row{
		exchange: m.Exchange, routingKey: m.RoutingKey, allowUnroutable: m.Declare != "", orderKey: millrace.OrderKey(m.Message),
		messageID: append([]byte{}, m.UUID...), metadata: wire.Encode(metadata), payload: append([]byte{}, m.Payload...),
	}
	if m.Delay > 0 {
		due := time.Now().Add(m.Delay + time.Microsecond) // the column rounds down
		r.dueAt = &due
	}
	return r, nil
}

// stamp adds ctx's trace and the ordering key.
func (t *Tx) stamp(ctx context.Context, metadata map[string]string) {
	t.outbox.report.Telemetry.Carry(ctx, metadata)
	if t.key != "" {
		metadata[millrace.HeaderOrderKey] = t.key
	}
}

func checkRoute(m outgoing.Message) error {
	if !isText(m.Exchange) || !isText(m.RoutingKey) {
		return errors.New("its exchange or routing key is not UTF-8, or has a NUL byte")
	}
	return cmp.Or(wire.CheckShort("the exchange's name", m.Exchange), wire.CheckShort("the routing key", m.RoutingKey))
}

func checkDelay(m outgoing.Message, publishing *amqp.Publishing) error {
	switch {
	case m.Delay <= 0:
		return nil
	case m.Delay > topology.MaxDelay || m.Metadata[millrace.MetadataExpiration] != "":
		return fmt.Errorf("its delay is over %v, or it has an expiration too", topology.MaxDelay)
	}
	return wire.Fit(publishing, wire.DefaultFrameMax-wire.LadderRoom)
}

func checkOrderKey(m outgoing.Message, priority uint8) error {
	switch key := millrace.OrderKey(m.Message); {
	case key == "":
		return nil
	case !isText(key) || len(key) > wire.MaxShortString:
		return fmt.Errorf("its ordering key is %.80q: use UTF-8 without NUL, of at most %d bytes", key, wire.MaxShortString)
	case m.Delay > 0:
		return fmt.Errorf("it has both an ordering key (metadata %s) and a delay, during which others of its key would pass it: remove one of them", millrace.HeaderOrderKey)
	case priority > 0:
		return errKeyAndPriority
	}
	return nil
}

// The conditions are always true, and are evaluated once, before any row. The first gives
// the transaction its id before it takes any of the table's, which a [cursor] relies on.
// The second notifies, unless the server allows PREPARE TRANSACTION, which that would make fail.
const insertRows = `
	INSERT INTO millrace_outbox (outbox, exchange, routing_key, allow_unroutable, message_id, metadata, payload, due_at, send_at)
	SELECT $1::text, exchange, routing_key, allow_unroutable, message_id, metadata, payload, due_at,
		CASE order_key WHEN '' THEN '-infinity' ELSE 'infinity' END::timestamptz
	FROM unnest($2::text[], $3::text[], $4::boolean[], $5::bytea[], $6::text[], $7::bytea[], $8::timestamptz[], $9::text[])
		AS m (exchange, routing_key, allow_unroutable, message_id, metadata, payload, due_at, order_key)
	WHERE txid_current() > 0 AND (
		SELECT count(pg_notify('` + notifyChannel + `', $10::text)) WHERE $10::text <> '' AND current_setting('max_prepared_transactions') = '0') >= 0`

const insertKeyedRows = `
	WITH stored AS (` + insertRows + ` RETURNING id)
	INSERT INTO millrace_outbox_order (id, outbox, order_key)
	SELECT id, $1::text, order_key FROM (SELECT id, row_number() OVER (ORDER BY id) AS n FROM stored) s
		JOIN unnest($9::text[]) WITH ORDINALITY AS k (order_key, n) USING (n)
	WHERE order_key <> '' ORDER BY n`

func (t *Tx) store(ctx context.Context, rows ...row) error {
	if t.unfit != nil {
		return fmt.Errorf("outbox: %w", t.unfit)
	}
	for len(rows) > 0 {
		n := 0
		for size := 0; n < len(rows) && size < batchBytes; n++ {
			size += len(rows[n].payload) + len(rows[n].metadata) + len(rows[n].messageID) + wire.MaxShortString
		}
		if err := t.insert(ctx, rows[:n]); err != nil {
			return fmt.Errorf("outbox: %w", err)
		}
		rows = rows[n:]
	}
	return nil
}

func (t *Tx) insert(ctx context.Context, rows []row) error {
	query, keyed := insertRows, slices.ContainsFunc(rows, func(r row) bool { return r.orderKey != "" })
	if keyed {
		query = insertKeyedRows
	}
	err := t.exec(ctx, query, t.outbox.config.Name,
		column(rows, func(r row) string { return r.exchange }),
		column(rows, func(r row) string { return r.routingKey }),
		column(rows, func(r row) bool { return r.allowUnroutable }),
		column(rows, func(r row) []byte { return r.messageID }),
		column(rows, func(r row) string { return r.metadata }),
		column(rows, func(r row) []byte { return r.payload }),
		column(rows, func(r row) *time.Time { return r.dueAt }),
		column(rows, func(r row) string { return r.orderKey }),
		t.outbox.notification())
	if keyed && pgschema.IsMissing(err) {
		err = fmt.Errorf("an ordering key needs version 2 of the tables: %w", err)
	}
	return pgschema.Explain(err)
}

func column[R, V any](rows []R, of func(R) V) []V {
	values := make([]V, len(rows))
	for i, r := range rows {
		values[i] = of(r)
	}
	return values
}
