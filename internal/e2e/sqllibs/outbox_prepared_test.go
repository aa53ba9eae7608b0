package sqllibs_test

import (
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"gorm.io/gorm"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/publisher/outbox"
)

func TestGORMDoesNotPrepareTheOutboxsStatementBehindAPooler(t *testing.T) {
	t.Parallel()
	url := testbroker.Pooler(t, testbroker.Database(t), "default_pool_size = 1")
	box, err := outbox.New(outbox.Config{DB: testdb.SQL(t, "pgx", url, 1)})
	must(t, err)
	must(t, box.Migrate(t.Context()))

	db := openGORM(t, testdb.SQL(t, "pgx", url, 1), true)
	store := func(tx outbox.SQLTx) error {
		return box.PublishSQL(t.Context(), tx, "orders", message.NewMessage("id", nil))
	}
	begin := func() (tx *gorm.PreparedStmtTX) {
		tx, _ = db.Begin().Statement.ConnPool.(*gorm.PreparedStmtTX)
		t.Cleanup(func() { _ = tx.Rollback() })
		return tx
	}
	prepared := func(tx *gorm.PreparedStmtTX) (name string) {
		const query = "SELECT coalesce(max(name), '') FROM pg_prepared_statements WHERE statement LIKE '%millrace_outbox%'"
		must(t, tx.Tx.QueryRowContext(t.Context(), query, pgx.QueryExecModeExec).Scan(&name))
		return name
	}

	tx := begin()
	must(t, store(tx))
	if name := prepared(tx); name != "" {
		t.Error("the statement was prepared, as", name)
	}

	// A wrapper hides the plain transaction, and another client's statement has that name.
	must(t, store(struct{ gorm.Tx }{tx}))
	name := prepared(tx)
	must(t, tx.Commit())
	db = openGORM(t, testdb.SQL(t, "pgx", url, 1), true)
	tx = begin()
	_, err = tx.Tx.ExecContext(t.Context(), "DEALLOCATE ALL; PREPARE "+name+" AS SELECT")
	must(t, err)
	if err := store(struct{ gorm.Tx }{tx}); err == nil || !strings.Contains(err.Error(), "PrepareStmt") {
		t.Errorf("the error does not name the fix: %v", err)
	}
}
