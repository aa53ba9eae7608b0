package inbox_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware/inbox"
)

// throughSQL returns another inbox on the world's tables.
func (w world) throughSQL(isolation sql.IsolationLevel) *inbox.Inbox {
	url, _, _ := strings.Cut(w.pool.Config().ConnString(), "&pool_")
	in, err := inbox.New(inbox.Config{DB: testdb.SQL(w.t, "pgx", url, 0), Isolation: isolation, Logger: testrig.Quiet()})
	must(w.t, err)
	return in
}

func bumpSQL(_ *message.Message, tx *sql.Tx) error {
	_, err := tx.ExecContext(context.Background(), "UPDATE counters SET n = n + 1 WHERE id = 0")
	return err
}

func TestBothKindsOfInboxShareTheirRecordsAndConflictsAreRetried(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	handlers := []message.NoPublishHandlerFunc{w.Handler("h", bump(0)), w.throughSQL(sql.LevelSerializable).SQLHandler("h", func(msg *message.Message, tx *sql.Tx) error {
		var level string
		if err := tx.QueryRowContext(msg.Context(), "SHOW transaction_isolation").Scan(&level); err != nil || level != "serializable" {
			return fmt.Errorf("%q: %w", level, err)
		}
		return bumpSQL(msg, tx)
	})}
	together(t, 30, func(i int) error { return handlers[min(i%3, 1)](message.NewMessage(fmt.Sprint(i%10), nil)) })
	w.expect(10)
}

func TestIdempotentSQLSharesItsKeysAndUndoesAFailureThoughNested(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	in, ctx := w.throughSQL(0), t.Context()
	must(t, in.SQLHandler("h", func(msg *message.Message, tx *sql.Tx) error {
		_, err := inbox.IdempotentSQL(ctx, in, tx, "outer", func() (string, error) {
			_, err := inbox.IdempotentSQL(ctx, in, tx, "inner", func() (int, error) { return 0, errors.Join(bumpSQL(msg, tx), errFlaky) })
			if !errors.Is(err, errFlaky) {
				t.Error(err)
			}
			return "first", bumpSQL(msg, tx)
		})
		return err
	})(message.NewMessage("a", nil)))
	w.expect(1)
	must(t, pgx.BeginFunc(ctx, w.pool, func(tx pgx.Tx) error {
		got, err := inbox.Idempotent(ctx, w.Inbox, tx, "outer", func() (string, error) { return "second", nil })
		if got != "first" {
			t.Error(got)
		}
		return err
	}))
}

func TestATransactionThatIsOverSaysWhy(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	in := w.throughSQL(0)
	err := in.SQLHandler("h", func(_ *message.Message, tx *sql.Tx) error { return tx.Rollback() })(message.NewMessage("a", nil))
	if err == nil || !strings.Contains(err.Error(), "neither commit nor roll back") {
		t.Error(err)
	}
	ctx, cancel := context.WithCancelCause(t.Context())
	err = in.SQLHandler("h", func(msg *message.Message, tx *sql.Tx) error {
		defer cancel(errFlaky)
		return bumpSQL(msg, tx)
	})(testrig.MessageWith(ctx, "a"))
	if w.expect(0); !errors.Is(err, errFlaky) {
		t.Error(err)
	}
}

type (
	mySQLDriver   struct{ driver.Driver }
	unknownDriver struct{ driver.Driver }
	connector     struct{ driver driver.Driver }
)

func (c connector) Driver() driver.Driver { return c.driver }
func (connector) Connect(context.Context) (driver.Conn, error) {
	return nil, errors.New("syntax error")
}

func TestAWrongPairingFailsAtStartUpWithTheFix(t *testing.T) {
	open := func(d driver.Driver) *sql.DB {
		db := sql.OpenDB(connector{d})
		t.Cleanup(func() { db.Close() })
		return db
	}
	db, pool := open(unknownDriver{}), &pgxpool.Pool{}
	for fix, config := range map[string]inbox.Config{
		"or set Config.DB":     {},
		"set only one":         {DB: db, Pool: pool},
		"only PostgreSQL":      {DB: open(mySQLDriver{})},
		"set Config.Isolation": {DB: db, TxOptions: pgx.TxOptions{IsoLevel: pgx.Serializable}},
		"set Config.TxOptions": {Pool: pool, Isolation: sql.LevelSerializable},
		"PostgreSQL lacks":     {DB: db, Isolation: sql.LevelLinearizable},
	} {
		if _, err := inbox.New(config); err == nil || !strings.Contains(err.Error(), fix) {
			t.Errorf("want %q: %v", fix, err)
		}
	}

	onDB, err := inbox.New(inbox.Config{DB: db})
	must(t, err)
	onPool, err := inbox.New(inbox.Config{Pool: pool})
	must(t, err)
	for fix, use := range map[string]func(){
		"use SQLHandler":  func() { onDB.Handler("h", bump(0)) },
		"use Handler":     func() { onPool.SQLHandler("h", bumpSQL) },
		"BeginTxx":        func() { inbox.HandlerWith(onDB, "h", nil, bumpSQL) },
		"only PostgreSQL": func() { panic(onDB.Migrate(t.Context())) },
	} {
		func() {
			defer func() {
				if got := fmt.Sprint(recover()); !strings.Contains(got, fix) {
					t.Errorf("want %q: %s", fix, got)
				}
			}()
			use()
		}()
	}
}
