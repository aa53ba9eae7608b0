package outbox_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
)

func TestVersionOneServesAllButKeysAndIsUpgradedUnderLoad(t *testing.T) {
	owner := emptyWorld(testrig.New(t)).with(outbox.Config{})
	role := fmt.Sprintf("app_%x", testbroker.Name(t))
	role = "app_" + role[len(role)-16:]
	owner.exec(outbox.Schema()[0])
	owner.exec(fmt.Sprintf(`CREATE ROLE %s LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC;
		GRANT SELECT, INSERT, UPDATE, DELETE ON millrace_outbox, millrace_schema TO %[1]s`, role))
	w := owner
	w.pool = openPool(t, strings.Replace(owner.url(), "//postgres@", "//"+role+"@", 1))
	w = w.with(outbox.Config{})

	must(t, w.Migrate(t.Context())) // which it may not do
	w.relay(w.Publisher())
	tx := w.begin(pgx.ReadCommitted, numbered(1)...)
	must(t, errors.Join(
		outbox.Enqueue(t.Context(), w.Bind(tx), w.Queue.Name, publisher.Job[int]{Type: "t"}),
		outbox.Emit(t.Context(), w.Bind(tx), publisher.Event[int]{Exchange: testbroker.Name(t)}), tx.Commit(t.Context())))
	w.awaitRows(0)
	w.Node.Take(t, w.Queue.Name, 2)
	if w.ReadBacklog(t.Context()); w.Status().ReadError != "" {
		t.Error(w.Status())
	}
	err := w.store(t.Context(), w.Queue.Name, keyed("k", 0, 1)...)
	if err == nil || !strings.Contains(err.Error(), "version 2") || millrace.CategoryOf(err) != millrace.CategoryConfiguration {
		t.Error(err)
	}

	open := w.begin(pgx.ReadCommitted, numbered(1)...) // any lock on the table would wait for it
	must(t, owner.Migrate(t.Context()))
	must(t, open.Commit(t.Context()))
	must(t, w.store(t.Context(), w.Queue.Name, keyed("k", 0, 60)...))
	w.awaitEmpty()
	w.Node.WaitDepth(t, w.Queue.Name, 61)
	w.Events.WantNone(t, millrace.EventInterrupted)

	owner.exec("REVOKE DELETE ON millrace_outbox_keys FROM " + role)
	must(t, w.store(t.Context(), w.Queue.Name, numbered(1)...))
	w.awaitRows(0)
	must(t, w.store(t.Context(), w.Queue.Name, keyed("k", 0, 1)...))
	w.awaitStatus("the missing grant", func(s millrace.OutboxStatus) bool { return strings.Contains(s.Trouble, "grant") })
}

func TestMigrateStartsAgainAfterOnlyTheFirstVersionsTablesWereDropped(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	w.exec("DROP TABLE millrace_outbox, millrace_schema")
	must(t, w.Migrate(t.Context()))
	must(t, w.store(t.Context(), w.Queue.Name, keyed("k", 0, 1)...))
}
