package inbox

import (
	"context"
	"fmt"
	"time"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/pgschema"
)

const (
	pruneBatch = 5000 // so that no transaction is long
	pruneEvery = 10 * time.Minute
)

var schema = pgschema.Schema{Part: "inbox", Steps: []string{
	`
CREATE TABLE millrace_inbox (
	handler    text NOT NULL,
	message_id text NOT NULL,
	created_at timestamptz NOT NULL DEFAULT now(),
	expires_at timestamptz NOT NULL,
	PRIMARY KEY (handler, message_id)
);
CREATE INDEX millrace_inbox_expires_at ON millrace_inbox (expires_at);
CREATE TABLE millrace_idempotency (
	key        text PRIMARY KEY,
	result     bytea,
	created_at timestamptz NOT NULL DEFAULT now(),
	expires_at timestamptz NOT NULL
);
CREATE INDEX millrace_idempotency_expires_at ON millrace_idempotency (expires_at);`,
}}

// Schema returns the SQL of each version of the tables, from 1, for a migration
// tool of your own. Later releases only add to the list.
func Schema() []string { return schema.SQL() }

// Migrate creates or updates the tables, in the connection's current schema. Any
// number of replicas may call it at once.
func (in *Inbox) Migrate(ctx context.Context) error {
	return schema.Migrate(ctx, in.db)
}

// Prune deletes the records and idempotency keys that have outlived the
// [Config.TTL] of the inbox that wrote them, and returns how many.
func (in *Inbox) Prune(ctx context.Context) (deleted int64, _ error) {
	for _, table := range []string{"millrace_inbox", "millrace_idempotency"} {
		for n := int64(pruneBatch); n == pruneBatch; deleted += n {
			err := in.db.InTx(ctx, pg.ReadCommitted, func(tx *pg.Tx) (err error) {
				n, err = tx.Exec(ctx, `DELETE FROM `+table+` WHERE ctid = ANY (ARRAY (
					SELECT ctid FROM `+table+` WHERE expires_at < now() LIMIT $1 FOR UPDATE SKIP LOCKED))`, pruneBatch)
				return err
			})
			if err != nil {
				return deleted, fmt.Errorf("inbox: pruning: %w", pgschema.Explain(err))
			}
		}
	}
	return deleted, nil
}

// AutoPrune prunes now and every 10 minutes, until ctx ends. It logs a failure
// and goes on. Any number of replicas may run it.
func (in *Inbox) AutoPrune(ctx context.Context) {
	for again := true; again; again = backoff.Sleep(ctx, pruneEvery) {
		round, cancel := context.WithTimeout(ctx, pruneEvery) // a silent server must not end the pruning for good
		if _, err := in.Prune(round); err != nil && ctx.Err() == nil {
			in.report.Log().Warn("millrace: the inbox was not pruned", "error", err)
		}
		cancel()
	}
}
