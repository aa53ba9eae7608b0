package inbox

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/pgschema"
)

// Idempotent runs do once for each key, and stores its result as JSON in tx. The
// same key again returns that result; a concurrent call waits for it. If do fails,
// nothing that it did in tx is kept, and the key stays free.
//
// Keys last for in's TTL. All handlers share them, so start them with what they are for.
func Idempotent[T any](ctx context.Context, in *Inbox, tx pgx.Tx, key string, do func() (T, error)) (result T, err error) {
	return idempotent(ctx, in, pg.FromPgx(tx), key, do)
}

// IdempotentSQL is [Idempotent] for database/sql. The two share their keys.
func IdempotentSQL[T any](ctx context.Context, in *Inbox, tx *sql.Tx, key string, do func() (T, error)) (T, error) {
	return idempotent(ctx, in, pg.FromSQL(tx), key, do)
}

func idempotent[T any](ctx context.Context, in *Inbox, tx *pg.Tx, key string, do func() (T, error)) (result T, err error) {
	if key == "" {
		return result, errors.New("inbox: the idempotency key is empty")
	}
	key = storable(key)
	err = withSavepoint(ctx, tx, func() error {
		// The update changes nothing, but returns the row and keeps it from being pruned meanwhile.
		var stored []byte
		if err := tx.Get(ctx, `INSERT INTO millrace_idempotency (key, expires_at) VALUES ($1, now() + $2::interval)
			ON CONFLICT (key) DO UPDATE SET key = excluded.key RETURNING result`, []any{key, in.config.TTL}, &stored); err != nil {
			return fmt.Errorf("inbox: claiming an idempotency key: %w", pgschema.Explain(err))
		}
		if stored != nil {
			return json.Unmarshal(stored, &result)
		}
		if result, err = do(); err != nil {
			return err
		}
		if stored, err = json.Marshal(result); err != nil {
			return fmt.Errorf("inbox: encoding the result: %w", err)
		}
		_, err = tx.Exec(ctx, "UPDATE millrace_idempotency SET result = $2 WHERE key = $1", key, stored)
		return err
	})
	return result, err
}

// withSavepoint undoes what a failed do has done, even if ctx has ended. If it
// cannot, it ends tx, so that tx cannot commit.
func withSavepoint(ctx context.Context, tx *pg.Tx, do func() error) (err error) {
	const release = "RELEASE SAVEPOINT millrace_idempotent" // the latest of that name, so calls may nest
	if _, err := tx.Exec(ctx, "SAVEPOINT millrace_idempotent"); err != nil {
		return err
	}
	end := "ROLLBACK TO SAVEPOINT millrace_idempotent; " + release // also after a panic
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		switch _, failure := tx.Exec(ctx, end); {
		case failure == nil:
		case tx.Pgx != nil:
			err = errors.Join(err, failure, tx.Pgx.Conn().Close(ctx))
		default:
			err = errors.Join(err, failure, tx.SQL.Rollback())
		}
	}()
	if err = do(); err == nil {
		end = release
	}
	return err
}
