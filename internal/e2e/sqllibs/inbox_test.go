package sqllibs_test

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jmoiron/sqlx"
	_ "github.com/lib/pq"
	"go.uber.org/goleak"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testinbox"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware/inbox"
)

func TestMain(m *testing.M) {
	testbroker.Main(m, goleak.IgnoreTopFunction("gorm.io/gorm/internal/lru.NewLRU[...].func1")) // nothing stops it
}

var (
	must    = testrig.Must
	errUndo = errors.New("undo")
)

func openGORM(t *testing.T, db *sql.DB, prepare bool) *gorm.DB {
	g, err := gorm.Open(postgres.New(postgres.Config{Conn: db}), &gorm.Config{PrepareStmt: prepare, Logger: logger.Discard})
	must(t, err)
	return g
}

// Package inbox runs these with pgx's driver.
func TestInboxWithPq(t *testing.T) {
	t.Parallel()
	testinbox.SQL("postgres").Run(t)
}

func TestInboxWithSqlx(t *testing.T) {
	t.Parallel()
	testinbox.Library{Open: func(t *testing.T, url string, size int) (inbox.Config, testinbox.Bind) {
		db := sqlx.NewDb(testdb.SQL(t, "pgx", url, size), "pgx")
		return inbox.Config{DB: db.DB}, func(in *inbox.Inbox, handle testinbox.Handle) message.NoPublishHandlerFunc {
			return inbox.HandlerWith(in, "h", db.BeginTxx, func(msg *message.Message, tx *sqlx.Tx) error { return handle(msg, testinbox.ExecIn(tx)) })
		}
	}}.Run(t)
}

func TestInboxWithGORM(t *testing.T) {
	t.Parallel()
	testinbox.Library{Open: func(t *testing.T, url string, size int) (inbox.Config, testinbox.Bind) {
		db := testdb.SQL(t, "pgx", url, size)
		g := openGORM(t, db, true)
		return inbox.Config{DB: db}, func(in *inbox.Inbox, handle testinbox.Handle) message.NoPublishHandlerFunc {
			return in.SQLHandler("h", func(msg *message.Message, tx *sql.Tx) error {
				return handle(msg, func(ctx context.Context, query string, args ...any) error {
					return inTx(g, msg, tx).WithContext(ctx).Exec(strings.ReplaceAll(query, "$1", "?"), args...).Error
				})
			})
		}
	}}.Run(t)
}

// migrated returns a new database with the tables of the inbox and the examples.
func migrated(t *testing.T, driver string) (*sql.DB, *inbox.Inbox) {
	db := testdb.SQL(t, driver, testbroker.Database(t), 4)
	in, err := inbox.New(inbox.Config{DB: db})
	must(t, err)
	must(t, in.Migrate(t.Context()))
	_, err = db.ExecContext(t.Context(), "CREATE TABLE visits (id serial, path text)")
	must(t, err)
	return db, in
}

func wantVisits(t *testing.T, db *sql.DB, want string) {
	t.Helper()
	var got string
	must(t, db.QueryRowContext(t.Context(), "SELECT coalesce(string_agg(path, ' ' ORDER BY id), '') FROM visits").Scan(&got))
	if got != want {
		t.Errorf("the visits are %q, want %q", got, want)
	}
}

func TestTheExamplesAndIdempotencyKeysWorkWithEitherDriver(t *testing.T) {
	t.Parallel()
	for _, driver := range []string{"pgx", "postgres"} {
		db, in := migrated(t, driver)
		bySqlx, err := withSqlx(sqlx.NewDb(db, driver))
		must(t, err)
		byGORM, err := withGORM(openGORM(t, db, false))
		must(t, err)
		visit := func(id string) *message.Message { return message.NewMessage(id, []byte(id)) }
		must(t, errors.Join(bySqlx(visit("a")), byGORM(visit("a")), byGORM(visit("b")), bySqlx(visit("b"))))
		wantVisits(t, db, "a b")

		for _, id := range []string{`fi\rst`, "second"} {
			must(t, in.SQLHandler("keys", func(msg *message.Message, tx *sql.Tx) error {
				got, err := inbox.IdempotentSQL(msg.Context(), in, tx, "key", func() (string, error) { return id, nil })
				if got != `fi\rst` {
					t.Errorf("%s: %q", driver, got)
				}
				return err
			})(visit(id)))
		}
	}
}

func TestGORMsOwnTransactionsStayInsideTheHandlers(t *testing.T) {
	t.Parallel()
	for _, prepare := range []bool{false, true} {
		db, in := migrated(t, "pgx")
		g := openGORM(t, db, prepare)
		for _, outcome := range []error{errUndo, nil} {
			err := in.SQLHandler("h", func(msg *message.Message, sqlTx *sql.Tx) error {
				tx := inTx(g, msg, sqlTx)
				_ = tx.Transaction(func(tx *gorm.DB) error { return errors.Join(tx.Create(&Visit{Path: "undone"}).Error, errUndo) })
				return errors.Join(
					tx.Create(&Visit{Path: "plain"}).Error,
					tx.Transaction(func(tx *gorm.DB) error { return tx.Create(&Visit{Path: "nested"}).Error }),
					tx.Session(&gorm.Session{NewDB: true, PrepareStmt: true}).Create(&Visit{Path: "prepared"}).Error,
					outcome)
			})(message.NewMessage("a", nil))
			if !errors.Is(err, outcome) {
				t.Error(err)
			}
		}
		must(t, g.Create(&Visit{Path: "outside"}).Error)
		wantVisits(t, db, "plain nested prepared outside")
	}
}

func TestPqDoesNotGiveThePasswordAway(t *testing.T) {
	in, err := inbox.New(inbox.Config{DB: testdb.SQL(t, "postgres", "postgres://app:se%cret@127.0.0.1:1/shop", 1)})
	must(t, err)
	if err := in.Migrate(t.Context()); err == nil || strings.Contains(err.Error(), "cret") {
		t.Error(err)
	}
}
