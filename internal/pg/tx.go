package pg

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
)

// Tx is a transaction of either kind. Exactly one field is set.
//
// A parameter is nil, a string, bool, int, int64, []byte, time.Time, *time.Time or
// time.Duration, or a slice of any of these. The server is not told its type, so
// cast it wherever the statement leaves a doubt: $1::interval, $2::bytea[]. A nil
// []byte or *time.Time is NULL; another nil slice is an empty array.
//
// A column is scanned into a string, bool, int, int64, float64, []byte, time.Time or
// *time.Time.
type Tx struct {
	Pgx pgx.Tx
	SQL SQLTx

	own     bool                    // SQL is from [DB.Begin]
	drop    bool                    // see DropPrepared
	session atomic.Pointer[session] // if the driver is pgx; behind SQL, once a statement has run
}

// FromPgx wraps a transaction that someone else ends.
func FromPgx(tx pgx.Tx) *Tx { return &Tx{Pgx: tx} }

// FromSQL wraps a transaction that someone else ends.
func FromSQL(tx *sql.Tx) *Tx { return &Tx{SQL: tx} }

// Driver returns the field that is set.
func (tx *Tx) Driver() any {
	if tx.Pgx != nil {
		return tx.Pgx
	}
	return tx.SQL
}

// Exec returns the number of rows affected. Without args, query may be several statements.
func (tx *Tx) Exec(ctx context.Context, query string, args ...any) (affected int64, _ error) {
	run := tx.run
	if len(args) == 0 && !tx.drop { // no driver prepares it, and pgx v4 would if it were given options
		run = func(_ []any, do func([]any) error) error { return do(nil) }
	}
	end := waitsOf(ctx, tx.Driver()).Start(ctx)
	err := run(args, func(args []any) error {
		if tx.Pgx != nil {
			tag, err := tx.Pgx.Exec(ctx, query, args...)
			affected = tag.RowsAffected()
			return err
		}
		result, err := tx.execSQL(ctx, query, args)
		if err == nil {
			affected, err = result.RowsAffected()
		}
		return err
	})
	end(err)
	return affected, withCause(ctx, err)
}

func (tx *Tx) execSQL(ctx context.Context, query string, args []any) (sql.Result, error) {
	if !tx.own {
		return tx.SQL.ExecContext(ctx, query, args...)
	}
	return await(ctx, func() (sql.Result, error) { return tx.SQL.ExecContext(ctx, query, args...) })
}

// Row is one row of a result.
type Row interface {
	Scan(into ...any) error
}

// Query calls each for every row. each must not use tx.
func (tx *Tx) Query(ctx context.Context, query string, args []any, each func(Row) error) error {
	end := waitsOf(ctx, tx.Driver()).Start(ctx)
	err := tx.run(args, func(args []any) error {
		if tx.Pgx != nil {
			rows, err := tx.Pgx.Query(ctx, query, args...)
			if err != nil {
				return err
			}
			defer rows.Close()
			return forEach(rows, each)
		}
		rows, err := tx.SQL.QueryContext(ctx, query, args...)
		if err != nil {
			return err
		}
		defer rows.Close()
		return forEach(rows, each)
	})
	end(err)
	return withCause(ctx, err)
}

// Get scans a query's one row. It returns [sql.ErrNoRows] if there is none.
func (tx *Tx) Get(ctx context.Context, query string, args []any, into ...any) error {
	none := sql.ErrNoRows
	err := tx.Query(ctx, query, args, func(row Row) error {
		none = nil
		return row.Scan(into...)
	})
	return cmp.Or(err, none)
}

type rows interface {
	Row
	Next() bool
	Err() error
}

func forEach(rows rows, each func(Row) error) error {
	for rows.Next() {
		if err := each(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

// DropPrepared has the next statement first drop those that pgx has prepared, on both
// sides of the connection, so that later ones work behind a pooler.
func (tx *Tx) DropPrepared() { tx.drop = true }

// run tells pgx to prepare nothing. A *sql.Tx does not say what its driver is, which
// tracing libraries wrap anyway; so that is tried, in a way that any other driver
// refuses before it sends anything.
func (tx *Tx) run(args []any, do func(args []any) error) error {
	all := append(make([]any, 0, len(args)+2), onlyPgx{tx}, pgx.QueryExecModeExec)
	for _, arg := range args {
		all = append(all, parameter(arg))
	}
	if tx.Pgx != nil && !tx.drop {
		return do(all[1:])
	}
	err := do(all)
	if err != nil && tx.session.Load() == nil && (errors.Is(err, errNotPgx) || strings.Contains(err.Error(), miscountOfPgx4)) {
		return do(all[2:])
	}
	return err
}

// miscountOfPgx4 is from pgx v4, which counts arguments before it converts them.
const miscountOfPgx4 = " arguments, got "

var errNotPgx = errors.New("the driver is not pgx v5")

// onlyPgx is an option to pgx v5, and an argument that cannot be converted to other drivers.
type onlyPgx struct{ tx *Tx }

func (onlyPgx) Value() (driver.Value, error) { return nil, errNotPgx }

func (o onlyPgx) RewriteQuery(ctx context.Context, conn *pgx.Conn, query string, args []any) (string, []any, error) {
	if o.tx.session.Load() == nil {
		o.tx.session.Store(sessionOf(conn))
	}
	if o.tx.drop {
		o.tx.drop = false
		return query, args, conn.DeallocateAll(ctx)
	}
	return query, args, nil
}
