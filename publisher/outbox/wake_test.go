package outbox_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher/outbox"
)

const listeners = "FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'"

func TestACommitWakesARelayWhosePoolHasOneConnection(t *testing.T) {
	for _, driver := range []string{"pgx", "sql"} {
		t.Run(driver, func(t *testing.T) {
			w := newWorld(t, outbox.Config{})
			config := outbox.Config{Pool: openPool(t, w.url()+"&pool_max_conns=1"), Interval: time.Hour}
			if driver == "sql" {
				config.Pool, config.DB = nil, openDB(t, w.url())
				config.DB.SetMaxOpenConns(1)
			}
			w = w.with(config)
			woken := make(chan struct{}, 1)
			stop := w.background(func(ctx context.Context) { w.Listen(ctx, woken) })
			for range 2 {
				testrig.Await(t, "the listening", woken)
				must(t, w.store(t.Context(), w.Queue.Name, numbered(1)...))
				testrig.Await(t, "the commit", woken)
				w.exec("SELECT pg_terminate_backend(pid) " + listeners)
			}
			stop()

			w.relay(w.Publisher())
			w.awaitEmpty()
			must(t, w.store(t.Context(), w.Queue.Name, keyed("k", 0, 1)...))
			w.awaitEmpty()
		})
	}
}

func TestNothingListensBehindAPooler(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	url := testbroker.Pooler(t, w.url(), "default_pool_size = 1")
	pool := openPool(t, url)
	for _, config := range []outbox.Config{{Pool: pool}, {DB: openDB(t, url)}} {
		ctx, cancel := context.WithTimeout(t.Context(), testbroker.Patience)
		if w.with(config).Listen(ctx, nil); ctx.Err() != nil {
			t.Error("it kept trying")
		}
		cancel()
	}
	if n := testdb.Count(t, pool, "SELECT count(*) FROM pg_listening_channels()"); n > 0 {
		t.Error("the server connection listens")
	}
}

func TestPollOnlyNotifiesNobody(t *testing.T) {
	w := newWorld(t, outbox.Config{PollOnly: true})
	conn, err := pgx.Connect(t.Context(), w.url())
	must(t, err)
	defer conn.Close(context.Background())
	_, err = conn.Exec(t.Context(), "LISTEN millrace_outbox")
	must(t, err)
	w.relay(w.Publisher())
	must(t, w.store(t.Context(), w.Queue.Name, numbered(1)...))
	w.awaitEmpty()
	w.exec("NOTIFY millrace_outbox, 'first'")
	got, err := conn.WaitForNotification(t.Context())
	if must(t, err); got.Payload != "first" || testdb.Count(t, w.pool, "SELECT count(*) "+listeners) != 1 {
		t.Error("it notified, or listens")
	}
}

func TestATransactionCanStillBePrepared(t *testing.T) {
	rig, server := testrig.New(t), testbroker.PrivatePostgres(t)
	rig.Declare()
	w := world{Rig: rig, t: t, pool: openPool(t, server.URL())}.with(outbox.Config{})
	w.exec("ALTER SYSTEM SET max_prepared_transactions = 2")
	server.Stop(t)
	server.Start(t)
	w.pool.Reset()
	must(t, w.Migrate(t.Context()))
	w.relay(w.Publisher())
	tx := w.begin(pgx.ReadCommitted, append(numbered(1), keyed("k", 0, 1)...)...)
	_, err := tx.Exec(t.Context(), "PREPARE TRANSACTION 'mine'")
	must(t, err)
	for range 5 { // the relay moves past its rows
		must(t, w.store(t.Context(), w.Queue.Name, keyed("other", 0, 1)...))
		w.awaitEmpty()
	}
	w.exec("COMMIT PREPARED 'mine'")
	testbroker.Within(t, 15*time.Second, "the rows to go before any sweep", func() bool { return w.Node.Depth(t, w.Queue.Name) == 7 })
}

func TestABusyOutboxNotifiesFiftyTimesASecond(t *testing.T) {
	out, err := outbox.New(outbox.Config{DB: openDB(t, "host=/nonexistent")})
	must(t, err)
	synctest.Test(t, func(t *testing.T) {
		allowed := 0
		for range 10_000 {
			if time.Sleep(time.Millisecond); out.AllowsNotify() {
				allowed++
			}
		}
		if allowed < 500 || allowed > 520 {
			t.Errorf("%d in 10 s", allowed)
		}
	})
}
