package pg

import (
	"context"
	"database/sql"
)

// Execer is a *sql.Tx, or what a library wraps one in.
type Execer interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// ExecOn is [Tx.Exec] for such a wrapper.
func ExecOn(ctx context.Context, tx Execer, query string, args ...any) error {
	end := waitsOf(ctx, tx).Start(ctx)
	err := new(Tx).run(args, func(args []any) error {
		_, err := tx.ExecContext(ctx, query, args...)
		return err
	})
	end(err)
	return withCause(ctx, err)
}
