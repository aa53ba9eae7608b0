package sqllibs_test

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jmoiron/sqlx"
	"gorm.io/gorm"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
	"github.com/millrace-go/millrace/topology"
)

// transact commits if do returns nil.
type transact func(t *testing.T, db *sql.DB, do func(outbox.SQLTx) error) error

func inInbox(t *testing.T, db *sql.DB, do func(outbox.SQLTx) error) error {
	in, err := inbox.New(inbox.Config{DB: db})
	must(t, err)
	must(t, in.Migrate(t.Context()))
	return in.SQLHandler("h", func(_ *message.Message, tx *sql.Tx) error { return do(tx) })(message.NewMessage("a", nil))
}

func inSqlx(t *testing.T, db *sql.DB, do func(outbox.SQLTx) error) error {
	tx := sqlx.NewDb(db, "postgres").MustBeginTx(t.Context(), nil)
	if err := do(tx); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

func inGORM(prepare bool) transact {
	return func(t *testing.T, db *sql.DB, do func(outbox.SQLTx) error) error {
		return openGORM(t, db, prepare).Transaction(func(tx *gorm.DB) error { return do(tx.Statement.ConnPool) })
	}
}

func TestMessagesJobsAndEventsAreSentIfTheirTransactionCommits(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		driver   string
		pooled   bool
		transact transact
	}{
		"inbox, pgx":         {"pgx", true, inInbox},
		"inbox, pq":          {"postgres", true, inInbox},
		"sqlx, pgx":          {"pgx", true, inSqlx},
		"sqlx, pq":           {"postgres", false, inSqlx},
		"GORM":               {"pgx", true, inGORM(false)},
		"GORM, prepared":     {"pgx", true, inGORM(true)},
		"GORM, prepared, pq": {"postgres", false, inGORM(true)},
	} {
		t.Run(name, func(t *testing.T) {
			rig, url := testrig.New(t), testbroker.Database(t)
			if c.pooled {
				url = testbroker.Pooler(t, url, "default_pool_size = 2", "server_round_robin = 1")
			}
			rig.Queue.Bindings = []topology.Binding{{Exchange: rig.Queue.Name, Kind: topology.Fanout}}
			rig.Declare()
			db, queue := testdb.SQL(t, c.driver, url, 4), rig.Queue.Name
			box, err := outbox.New(outbox.Config{DB: db, Logger: testrig.Quiet()})
			must(t, err)
			ctx, stop := context.WithCancel(t.Context())
			must(t, box.Migrate(ctx))

			for _, outcome := range []error{errUndo, nil} {
				body := map[bool]string{false: "undone", true: "kept"}[outcome == nil]
				err := c.transact(t, db, func(tx outbox.SQLTx) error {
					keyed := box.BindSQL(tx).WithOrderKey("account-7")
					return errors.Join(
						box.PublishSQL(ctx, tx, queue, message.NewMessage("message", []byte(`"`+body+`"`))),
						outbox.Enqueue(ctx, keyed, queue, publisher.Job[string]{Type: "mail", ID: "job", Body: body}),
						outbox.Emit(ctx, keyed, publisher.Event[string]{Exchange: queue, ID: "event", Body: body}),
						outcome)
				})
				if !errors.Is(err, outcome) {
					t.Fatal(err)
				}
			}

			var relay sync.WaitGroup
			defer relay.Wait()
			defer stop()
			pub := rig.Publisher()
			relay.Go(func() {
				if err := box.Relay(ctx, pub); err != nil {
					t.Error(err)
				}
			})
			place := map[string]int{}
			for i, d := range rig.Node.Take(t, queue, 3) {
				if place[d.MessageId] = i; string(d.Body) != `"kept"` {
					t.Errorf("%s: %s", d.MessageId, d.Body)
				}
			}
			if len(place) != 3 || place["job"] > place["event"] {
				t.Errorf("they came as %v", place)
			}
		})
	}
}
