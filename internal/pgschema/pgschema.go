// Package pgschema creates the tables of the inbox and the outbox.
package pgschema

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/pg"
)

// lock is the advisory lock under which one replica at a time migrates: "millrace".
const lock = 0x6d696c6c72616365

// Schema is one part's tables. Version n is the first n steps, and a step that
// has been released never changes.
type Schema struct {
	Part  string
	Steps []string
}

// SQL returns the statements of each version, from 1.
func (s Schema) SQL() []string {
	steps := make([]string, len(s.Steps))
	for i, step := range s.Steps {
		steps[i] = fmt.Sprintf(`CREATE TABLE IF NOT EXISTS millrace_schema (part text PRIMARY KEY, version integer NOT NULL);
%s
INSERT INTO millrace_schema VALUES ('%s', %d) ON CONFLICT (part) DO UPDATE SET version = excluded.version;
`, strings.TrimSpace(step), s.Part, i+1)
	}
	return steps
}

// Migrate applies the steps that db lacks. If it has them all, that needs no
// right to change the schema.
func (s Schema) Migrate(ctx context.Context, db pg.DB) error {
	err := db.InTx(ctx, pg.ReadCommitted, func(tx *pg.Tx) error {
		if _, err := tx.Exec(ctx, "SELECT pg_advisory_xact_lock($1)", int64(lock)); err != nil {
			return err
		}
		// Unlike to_regclass, a query sees what another replica has just committed.
		var exists bool
		version := 0
		err := tx.Get(ctx, "SELECT EXISTS (SELECT FROM pg_tables WHERE tablename = 'millrace_schema' AND schemaname = current_schema())", nil, &exists)
		if err == nil && exists {
			err = tx.Get(ctx, "SELECT coalesce(max(version), 0) FROM millrace_schema WHERE part = $1", []any{s.Part}, &version)
		}
		for steps := s.SQL(); err == nil && version < len(steps); version++ {
			_, err = tx.Exec(ctx, steps[version])
		}
		return err
	})
	switch {
	case err == nil:
		return nil
	case db.SQL != nil && ctx.Err() == nil && pg.State(err) == "" && !pg.IsOutage(err):
		return fmt.Errorf("%s: creating its tables: %w (if Config.DB is another database: %s)", s.Part, err, pg.UsePostgres)
	}
	return fmt.Errorf("%s: creating its tables: %w", s.Part, err)
}

// IsMissing reports whether err is about a table that does not exist.
func IsMissing(err error) bool { return pg.State(err) == "42P01" }

// ErrNotMigrated is what [Explain] adds.
var ErrNotMigrated = errors.New("call Migrate, or apply the package's Schema")

// Explain adds the fix to the error of one of our statements whose table or column is missing.
func Explain(err error) error {
	if IsMissing(err) || pg.State(err) == "42703" {
		return millrace.Categorize(fmt.Errorf("%w: %w", err, ErrNotMigrated), millrace.CategoryConfiguration)
	}
	return err
}
