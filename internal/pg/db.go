// Package pg runs the statements of the inbox and the outbox on PostgreSQL, through
// pgx or database/sql.
//
// Every statement runs in a transaction and leaves no named prepared statement, so
// a pooler in transaction mode can be in between, whatever the pool's settings.
package pg

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// DB is a pool of either kind. Exactly one field is set.
type DB struct {
	Pool *pgxpool.Pool
	SQL  *sql.DB
}

// Check is for a DB made of a config's fields Pool and DB.
func (db DB) Check() error {
	switch {
	case db.Pool == nil && db.SQL == nil:
		return errors.New("Config.Pool is nil: set it to one from pgxpool.New, or set Config.DB to one from sql.Open")
	case db.Pool != nil && db.SQL != nil:
		return errors.New("Config.Pool and Config.DB are both set: set only one")
	case db.SQL != nil && otherDriver.MatchString(fmt.Sprintf("%T", db.SQL.Driver())):
		return fmt.Errorf("Config.DB has the driver %T: %s", db.SQL.Driver(), UsePostgres)
	}
	return nil
}

// UsePostgres is the fix for a database of another kind.
const UsePostgres = "only PostgreSQL is supported, so open it with github.com/jackc/pgx/v5/stdlib or github.com/lib/pq"

// otherDriver does not list the drivers that work, since a wrapper may hide one.
var otherDriver = regexp.MustCompile(`(?i)mysql|sqlite|libsql|mssql|oracle|go_ora|godror|clickhouse|duckdb|snowflake|firebird`)

// SQLTx is a *sql.Tx, or a type that embeds one.
type SQLTx interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	Commit() error
	Rollback() error
}

// Options are a transaction's, for each kind of pool.
type Options struct {
	Pgx pgx.TxOptions
	SQL sql.TxOptions

	// BeginSQL replaces the pool's BeginTx.
	BeginSQL func(context.Context, *sql.TxOptions) (SQLTx, error)
}

// ReadCommitted overrides the database's default isolation level.
var ReadCommitted = Options{Pgx: pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, SQL: sql.TxOptions{Isolation: sql.LevelReadCommitted}}

// InTx commits if do returns nil, and otherwise rolls back. See [DB.Begin].
func (db DB) InTx(ctx context.Context, options Options, do func(*Tx) error) error {
	tx, err := db.Begin(ctx, options)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := do(tx.Tx); err != nil {
		return err
	}
	return tx.Commit()
}

// Begin starts a transaction on a connection of its own. When ctx ends, so does
// the transaction, at once and whatever its user is doing: a running statement is
// cancelled and the connection closed. The caller must call Rollback in the end.
func (db DB) Begin(ctx context.Context, options Options) (*OwnTx, error) {
	if db.Pool != nil {
		return beginPgx(ctx, db.Pool, options.Pgx)
	}
	if options.BeginSQL == nil {
		options.BeginSQL = func(ctx context.Context, options *sql.TxOptions) (SQLTx, error) { return db.SQL.BeginTx(ctx, options) }
	}
	return beginSQL(ctx, db.SQL, options)
}
