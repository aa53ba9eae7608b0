package outbox

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/millrace-go/millrace/internal/pg"
)

// A sweep reads a span from its start, for a row that was put behind the cursor by other
// means than ours, such as by hand. Sweeps take at most a hundredth of the time.
const sweepEvery, sweepShare = 30 * time.Second, 100

// cursor keeps reads of a span away from its dead entries, which PostgreSQL cannot remove
// while any older transaction is open.
//
// Below from, no row was visible at the last look. One can appear there only when a
// transaction ends that was open then, and that transaction's positions are all above those
// given out before it got its id. So the cursor remembers that bound for each open
// transaction, and a read starts from the bounds of those that have ended since. A long
// transaction costs one long read, at its end.
type cursor struct {
	span
	from int64

	open     map[int64]int64 // the bounds of the open transactions below last.xmax
	newer    int64           // the bound of all from last.xmax on
	unbegun  int64           // the bound of all from last.next on
	givenOut int64           // the highest position that is known to be
	last     snapshot

	found bool // whether the last look found a row that is due; then it is at from or above
	first int64
	since time.Time // when first last changed
}

// snapshot says which transactions were open: those in running, and those from xmax to before next.
type snapshot struct {
	xmax, next int64
	running    []int64
}

// floor is the lowest position that can have a row, in the snapshot of the statement that it is part of.
func (c *cursor) floor(p *params) string {
	var ids, bounds []int64
	for id, bound := range c.open {
		if bound < c.from {
			ids, bounds = append(ids, id), append(bounds, bound)
		}
	}
	return fmt.Sprintf(`(SELECT least(%s, CASE WHEN txid_snapshot_xmax(txid_current_snapshot()) > %s THEN %s END, min(bound))
		FROM unnest(%s, %s) AS was_open (id, bound) WHERE txid_visible_in_snapshot(id, txid_current_snapshot()))`,
		p.add(c.from, "bigint"), p.add(c.last.xmax, "bigint"), p.add(c.newer, "bigint"), p.add(ids, "bigint[]"), p.add(bounds, "bigint[]"))
}

// matches is the condition for the span's rows.
func (c *cursor) matches(p *params) string {
	return "outbox = $1 AND " + fmt.Sprintf(c.where, c.floor(p))
}

// rows is a FROM and a WHERE clause for them.
func (c *cursor) rows(p *params) string { return "FROM " + c.table + " WHERE " + c.matches(p) }

// advance takes in a look, which found first, and read highest. Either may be nil.
func (c *cursor) advance(now snapshot, first, highest *int64) {
	if now.xmax < c.last.xmax || highest != nil && *highest < c.givenOut {
		*c = cursor{span: c.span, found: true} // the table, the server or the clock has started again
		return
	}
	open := make(map[int64]int64, len(now.running))
	for _, id := range now.running {
		bound, known := c.open[id]
		if !known {
			bound = c.newer
		}
		open[id] = bound
	}
	// This was read by an earlier statement, so it was given out before the snapshot.
	unbegun := c.givenOut
	if now.xmax >= now.next {
		c.newer = unbegun
	} else if now.xmax >= c.last.next {
		c.newer = c.unbegun
	}
	c.open, c.unbegun, c.last, c.from = open, unbegun, now, unbegun

	if highest != nil {
		c.givenOut = *highest
	}
	if c.found = first != nil && (!c.timed || *first < c.givenOut); first != nil {
		c.from = min(c.from, *first)
	}
	if c.found {
		c.givenOut = max(c.givenOut, *first)
		if *first != c.first {
			c.first, c.since = *first, time.Now()
		}
	}
}

// scanner moves cursors.
type scanner struct {
	name    string
	sweepAt time.Time
	ordered bool // whether the tables of version 2 are there, and the role may use them
}

// settings leave the planner only the index that has a query's order. Statistics of an empty or
// dead table would otherwise have it read a whole table or index for each row. They also have the
// server free the rows of a relay whose host has vanished.
const settings = `SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_sort = off; SET LOCAL jit = off;
	SET LOCAL max_parallel_workers_per_gather = 0; SET LOCAL idle_in_transaction_session_timeout = '3min'`

// age counts from the next transaction id, as long as its own transaction has none.
const lookColumns = `txid_current_snapshot()::text,
	age((txid_snapshot_xmax(txid_current_snapshot()) % 4294967296)::text::xid),
	(SELECT bool_and(coalesce(has_table_privilege(to_regclass(t), p), false))
		FROM unnest('{millrace_outbox_order, millrace_outbox_keys}'::text[]) t, unnest('{SELECT, INSERT, UPDATE, DELETE}'::text[]) p)`

// look finds the first row of each cursor. It must come first in a read-committed transaction.
func (s *scanner) look(ctx context.Context, tx *pg.Tx, cursors ...*cursor) error {
	if _, err := tx.Exec(ctx, settings); err != nil {
		return err
	}
	for _, c := range cursors {
		if c.last.xmax == 0 { // without a look before it, the first would leave the cursor at the start
			if err := tx.Get(ctx, "SELECT coalesce("+c.highest+", 0)", nil, &c.givenOut); err != nil {
				return err
			}
		}
	}
	start := time.Now()
	sweep := start.After(s.sweepAt)
	var text string
	var unlisted int64
	query, p, into := "SELECT "+lookColumns, params{s.name}, []any{&text, &unlisted, &s.ordered}
	found := make([]struct{ first, highest *int64 }, len(cursors))
	for i, c := range cursors {
		if sweep {
			c.from = 0
		}
		query += fmt.Sprintf(",\n(SELECT %s %s ORDER BY %s LIMIT 1), %s", c.position, c.rows(&p), c.order, c.highest)
		into = append(into, &found[i].first, &found[i].highest)
	}
	if err := tx.Get(ctx, query, p, into...); err != nil {
		return err
	}
	now, err := parseSnapshot(text, unlisted)
	if err != nil {
		return err
	}
	for i, c := range cursors {
		c.advance(now, found[i].first, found[i].highest)
	}
	if sweep {
		s.sweepAt = time.Now().Add(max(sweepEvery, sweepShare*time.Since(start)))
	}
	return nil
}

// parseSnapshot reads "xmin:xmax:running,running".
func parseSnapshot(text string, unlisted int64) (snapshot, error) {
	var ids []int64
	for field := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ':' || r == ',' }) {
		id, err := strconv.ParseInt(field, 10, 64)
		if err != nil {
			return snapshot{}, fmt.Errorf("reading the server's snapshot: %w", err)
		}
		ids = append(ids, id)
	}
	if len(ids) < 2 {
		return snapshot{}, fmt.Errorf("the server's snapshot is %.80q", text)
	}
	return snapshot{xmax: ids[1], next: ids[1] + unlisted, running: ids[2:]}, nil
}
