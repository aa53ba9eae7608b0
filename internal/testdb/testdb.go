// Package testdb gives tests a PostgreSQL database of their own.
package testdb

import (
	"context"
	"database/sql"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/jackc/pgx/v5/stdlib" // the driver "pgx"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
)

// Open returns a pool on a new, empty database, which ends with the test.
func Open(t testing.TB) *pgxpool.Pool {
	t.Helper()
	return Pool(t, testbroker.Database(t), 12)
}

// Pool returns a pool of this size, otherwise with pgx's defaults, which ends with the test.
func Pool(t testing.TB, url string, size int) *pgxpool.Pool {
	t.Helper()
	pool, err := pgxpool.New(context.Background(), url+"&pool_max_conns="+strconv.Itoa(size))
	testrig.Must(t, err)
	t.Cleanup(pool.Close)
	return pool
}

// SQL is [Pool] for a driver of database/sql.
func SQL(t testing.TB, driver, url string, size int) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, url)
	testrig.Must(t, err)
	db.SetMaxOpenConns(size)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// Count returns the one number that a query gives.
func Count(t testing.TB, pool *pgxpool.Pool, query string) (n int) {
	t.Helper()
	testrig.Must(t, pool.QueryRow(context.Background(), query).Scan(&n))
	return n
}
