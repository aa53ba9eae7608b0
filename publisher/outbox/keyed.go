package outbox

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/millrace-go/millrace/internal/pg"
)

const (
	// A key with this many of a batch's rows is set aside.
	busyKeyRows = batchRows / 2

	// asideAhead is how far beyond the batch the rows of such a key are set aside with it.
	asideAhead = 10_000
)

// place is a row of millrace_outbox_order.
type place struct {
	id  int64
	key string
}

// sendKeyed sends rows with a key, by position. Only the relay that has a key's lock sends
// its rows, or changes them.
//
// A key that has failed, or has many rows, would keep the relays from those behind it. So it is
// set aside: its rows leave this span, as do its later ones when they are reached, and
// [sendAside] sends them until none is left. A key's rows that are aside come before its others.
func sendKeyed(ctx context.Context, b *batch, c *cursor) error {
	keys, last, err := b.claim(ctx, c, "order_key")
	if err != nil || len(keys) == 0 {
		return err
	}
	p := b.params()
	query := fmt.Sprintf(`
		SELECT id, order_key, count(*) OVER (PARTITION BY order_key) >= %d
			OR (SELECT true FROM millrace_outbox_keys k WHERE k.order_key = o.order_key AND `+ownKey+`) IS NOT NULL
		FROM (SELECT id, order_key, position %s AND position <= %s AND order_key = ANY (%s) ORDER BY position LIMIT %d) o ORDER BY position`,
		busyKeyRows, c.rows(&p), p.add(last, "bigint"), p.add(keys, "text[]"), batchRows)
	aside, err := sendFound(ctx, b, query, p)
	if err != nil {
		return err
	}
	if aside = append(aside, failedKeys(b)...); len(aside) == 0 {
		return nil
	}
	if err := setAside(ctx, b, c, aside, last+asideAhead); err != nil {
		return err
	}
	return putOffKeys(ctx, b)
}

func setAside(ctx context.Context, b *batch, c *cursor, keys []string, through int64) error {
	p := b.params()
	query := fmt.Sprintf(`
		WITH moved AS (
			UPDATE millrace_outbox_order SET aside = true WHERE %s AND position <= %s AND order_key = ANY (%s) RETURNING order_key, position)
		INSERT INTO millrace_outbox_keys AS k SELECT $1, order_key, min(position), clock_timestamp() FROM moved GROUP BY order_key
		ON CONFLICT (order_key, outbox) DO UPDATE SET first_position = excluded.first_position WHERE excluded.first_position < k.first_position`,
		c.matches(&p), p.add(through, "bigint"), p.add(keys, "text[]"))
	_, err := b.tx.Exec(ctx, query, p...)
	return err
}

// lockedKeys finds each key in $2 by the primary key.
const lockedKeys = `unnest($2::text[]) AS wanted (order_key),
	LATERAL (SELECT * FROM millrace_outbox_keys WHERE order_key = wanted.order_key AND ` + ownKey + ` OFFSET 0) k`

const asideRows = "FROM millrace_outbox_order WHERE aside AND outbox = $1 AND order_key = k.order_key AND position >= k.first_position ORDER BY position"

// sendAside sends the first rows of the keys that are set aside, and due.
func sendAside(ctx context.Context, b *batch, c *cursor) error {
	p := b.params()
	query := fmt.Sprintf("SELECT order_key FROM (SELECT order_key %s AND send_at <= now() ORDER BY send_at OFFSET 0) due WHERE %s LIMIT %d",
		c.rows(&p), tryLock("order_key"), batchRows)
	var keys []string
	err := b.tx.Query(ctx, query, p, func(found pg.Row) error {
		keys = append(keys, "")
		return found.Scan(&keys[len(keys)-1])
	})
	if b.busy = len(keys) > 0; err != nil || !b.busy {
		return err
	}
	// Another relay may have put a key off just before it gave up the lock.
	query = "SELECT id, k.order_key, false FROM " + lockedKeys + ", LATERAL (SELECT id, position " + asideRows + " LIMIT $3::int) o WHERE send_at <= now() ORDER BY position"
	if _, err := sendFound(ctx, b, query, append(b.params(), keys, max(batchRows/len(keys), 4))); err != nil {
		return err
	}
	_, err = b.tx.Exec(ctx, `
		WITH next AS (SELECT k.order_key, (SELECT position `+asideRows+` LIMIT 1) FROM `+lockedKeys+` WHERE send_at <= now()),
		emptied AS (DELETE FROM millrace_outbox_keys WHERE order_key = ANY (ARRAY(SELECT order_key FROM next WHERE position IS NULL)) AND `+ownKey+`)
		UPDATE millrace_outbox_keys k SET first_position = (SELECT position FROM next WHERE order_key = k.order_key), send_at = clock_timestamp()
		WHERE order_key = ANY (ARRAY(SELECT order_key FROM next WHERE position IS NOT NULL)) AND `+ownKey, append(b.params(), keys)...)
	if err != nil {
		return err
	}
	return putOffKeys(ctx, b)
}

// ownKey is a condition that no index serves, so that keys are found by the primary key.
const ownKey = "outbox IS NOT DISTINCT FROM $1"

func failedKeys(b *batch) []string {
	return column(b.failed, func(f failure) string { return f.orderKey })
}

func putOffKeys(ctx context.Context, b *batch) error {
	if len(b.failed) == 0 {
		return nil
	}
	_, err := b.tx.Exec(ctx, `
		UPDATE millrace_outbox_keys SET send_at = clock_timestamp() + ($3::interval[])[array_position($2::text[], order_key)]
		WHERE order_key = ANY ($2::text[]) AND `+ownKey,
		b.outbox.config.Name, failedKeys(b), column(b.failed, func(f failure) time.Duration { return f.wait }))
	return err
}

// sendFound is for a query that gives ids, their keys, and whether those are to be set aside.
// It returns such keys, and sends the other rows.
func sendFound(ctx context.Context, b *batch, query string, p params) (aside []string, _ error) {
	var places []place
	err := b.tx.Query(ctx, query, p, func(found pg.Row) error {
		var at place
		var setAside bool
		err := found.Scan(&at.id, &at.key, &setAside)
		if b.busy = true; setAside {
			aside = append(aside, at.key)
		} else {
			places = append(places, at)
		}
		return err
	})
	if err != nil || len(places) == 0 {
		return aside, err
	}
	return aside, sendPlaces(ctx, b, places)
}

// sendPlaces sends the rows in these places, and deletes the places that are done with. A place
// whose row was deleted by hand, or released from its order, is one of those.
func sendPlaces(ctx context.Context, b *batch, places []place) error {
	p := b.params()
	ids := p.add(column(places, func(at place) int64 { return at.id }), "bigint[]")
	rows, rest, err := b.load(ctx, ids, "send_at = 'infinity'", p)
	if err != nil {
		return err
	}
	keys := map[int64]string{}
	for _, at := range places {
		keys[at.id] = at.key
	}
	for i := range rows {
		rows[i].orderKey = keys[rows[i].id]
	}
	sendInOrder(ctx, b, rows)
	if err := b.record(ctx); err != nil {
		return err
	}
	rest = append(rest, column(rows, func(r row) int64 { return r.id })...)
	done := slices.DeleteFunc(slices.Collect(maps.Keys(keys)), func(id int64) bool { return slices.Contains(rest, id) && !slices.Contains(b.sent, id) })
	_, err = b.tx.Exec(ctx, "DELETE FROM millrace_outbox_order WHERE id = ANY ($1::bigint[])", done)
	return err
}
