package outbox

import (
	"context"
	"fmt"
)

// transaction is the same for all rows of one transaction, which have the time of its start.
const transaction = "extract(epoch FROM created_at)::text"

// sendNew sends rows without a key. One relay at a time has a transaction's rows, so they
// stay in order though they fill several batches.
func sendNew(ctx context.Context, b *batch, c *cursor) error {
	transactions, last, err := b.claim(ctx, c, transaction)
	if err != nil || len(transactions) == 0 {
		return err
	}
	p := b.params()
	return sendTogether(ctx, b, fmt.Sprintf("FROM millrace_outbox WHERE outbox = $1 AND send_at = '-infinity' AND id BETWEEN %s AND %s AND %s = ANY (%s) ORDER BY id",
		c.floor(&p), p.add(last, "bigint"), transaction, p.add(transactions, "text[]")), p)
}

// sendFailed sends the rows without a key that have failed, and are due again.
func sendFailed(ctx context.Context, b *batch, c *cursor) error {
	p := b.params()
	return sendTogether(ctx, b, c.rows(&p)+" AND send_at <= now() ORDER BY send_at, id", p)
}

// sendTogether sends the first rows of a query, without waiting between them.
func sendTogether(ctx context.Context, b *batch, from string, p params) error {
	rows, _, err := b.load(ctx, fmt.Sprintf("ARRAY(SELECT id %s LIMIT %d FOR UPDATE SKIP LOCKED)", from, batchRows), "true", p)
	if b.busy = len(rows) > 0; err != nil || !b.busy {
		return err
	}
	sending, cancel := context.WithTimeout(ctx, sendTimeout) // which leaves ctx the time to record
	defer cancel()
	waits := column(rows, func(r row) func(context.Context) error { return b.send(sending, r, "") })
	for i, wait := range waits {
		b.settle(ctx, rows[i], wait(sending))
	}
	return b.record(ctx)
}
