package inbox

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace/internal/pgschema"
)

// Idempotent runs do once for each key, and stores its result as JSON in tx. The
// same key again returns that result; a concurrent call waits for it. If do fails,
// nothing that it did in tx is kept, and the key stays free.
//
// Keys last for in's TTL. All handlers share them, so start them with what they are for.
func Idempotent[T any](ctx context.Context, in *Inbox, tx pgx.Tx, key string, do func() (T, error)) (result T, err error) {
	if key == "" {
		return result, errors.New("inbox: the idempotency key is empty")
	}
	key = storable(key)
	err = withSavepoint(ctx, tx, func() error {
		// The update changes nothing, but returns the row and keeps it from being pruned meanwhile.
		var stored []byte
		if err := tx.QueryRow(ctx, `INSERT INTO millrace_idempotency (key, expires_at) VALUES ($1, now() + $2::interval)
			ON CONFLICT (key) DO UPDATE SET key = excluded.key RETURNING result`, key, in.config.TTL).Scan(&stored); err != nil {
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
// cannot, it closes the connection, so that tx cannot commit.
func withSavepoint(ctx context.Context, tx pgx.Tx, do func() error) (err error) {
	savepoint, err := tx.Begin(ctx)
	if err != nil {
		return err
	}
	end := savepoint.Rollback // also after a panic
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		if failure := end(ctx); failure != nil {
			err = errors.Join(err, failure, tx.Conn().Close(ctx))
		}
	}()
	if err = do(); err == nil {
		end = savepoint.Commit
	}
	return err
}
