// Package testdb gives tests a PostgreSQL database of their own.
package testdb

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
)

// Open returns a pool on a new, empty database, which ends with the test.
func Open(t testing.TB) *pgxpool.Pool {
	t.Helper()
	pool, err := pgxpool.New(context.Background(), testbroker.Database(t)+"&pool_max_conns=12")
	testrig.Must(t, err)
	t.Cleanup(pool.Close)
	return pool
}

// Count returns the one number that a query gives.
func Count(t testing.TB, pool *pgxpool.Pool, query string) (n int) {
	t.Helper()
	testrig.Must(t, pool.QueryRow(context.Background(), query).Scan(&n))
	return n
}
