package inbox_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware/inbox"
)

// The outbox's tests and examples/exactlyonce run the inbox through faults.
func TestMain(m *testing.M) { testbroker.Main(m) }

var (
	must     = testrig.Must
	errFlaky = errors.New("flaky")
)

type world struct {
	*inbox.Inbox
	t    *testing.T
	pool *pgxpool.Pool
}

func newWorld(t *testing.T, config inbox.Config) world {
	t.Parallel()
	config.Pool, config.Logger = testdb.Open(t), testrig.Quiet()
	in, err := inbox.New(config)
	must(t, err)
	w := world{in, t, config.Pool}
	w.exec("CREATE TABLE counters AS SELECT generate_series(0, 1) AS id, 0 AS n")
	return w
}

func (w world) migrated() world {
	must(w.t, w.Migrate(w.t.Context()))
	return w
}

func (w world) exec(sql string) {
	_, err := w.pool.Exec(w.t.Context(), sql)
	must(w.t, err)
}

func (w world) expect(want int) {
	w.t.Helper()
	if got := testdb.Count(w.t, w.pool, "SELECT n FROM counters WHERE id = 0"); got != want {
		w.t.Errorf("the counter is %d, want %d", got, want)
	}
}

func bump(id int) func(*message.Message, pgx.Tx) error {
	return func(msg *message.Message, tx pgx.Tx) error {
		_, err := tx.Exec(msg.Context(), "UPDATE counters SET n = n + 1 WHERE id = $1", id)
		return err
	}
}

func together(t *testing.T, n int, do func(i int) error) {
	var running sync.WaitGroup
	for i := range n {
		running.Go(func() {
			if err := do(i); err != nil {
				t.Error(err)
			}
		})
	}
	running.Wait()
}

func TestEachHandlerTakesEffectOnceForEachIDAtAnyIsolation(t *testing.T) {
	for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.Serializable} {
		t.Run(string(level), func(t *testing.T) {
			w := newWorld(t, inbox.Config{TxOptions: pgx.TxOptions{IsoLevel: level}}).migrated()
			ids := []string{"a", "A", "nul\x00", "\xff", strings.Repeat("long", 5000), "'; DROP TABLE counters; --"}
			together(t, 8*len(ids), func(i int) error {
				return w.Handler([]string{"mail", "bill"}[i/len(ids)%2], bump(0))(message.NewMessage(ids[i%len(ids)], nil))
			})
			w.expect(2 * len(ids))
		})
	}
}

func TestAnAttemptThatDoesNotSucceedLeavesNothing(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	for name, end := range map[string]func(*message.Message, pgx.Tx, context.CancelFunc) error{
		"error":     func(*message.Message, pgx.Tx, context.CancelFunc) error { return errFlaky },
		"panic":     func(*message.Message, pgx.Tx, context.CancelFunc) error { panic("boom") },
		"nack":      func(msg *message.Message, _ pgx.Tx, _ context.CancelFunc) error { msg.Nack(); return nil },
		"timed out": func(_ *message.Message, _ pgx.Tx, cancel context.CancelFunc) error { cancel(); return nil },
		"swallowed": func(msg *message.Message, tx pgx.Tx, _ context.CancelFunc) error {
			_, _ = tx.Exec(msg.Context(), "SELECT 1/0")
			return nil
		},
	} {
		func() {
			defer func() { _ = recover() }()
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			handle := w.Handler("h", func(msg *message.Message, tx pgx.Tx) error {
				return errors.Join(bump(0)(msg, tx), end(msg, tx, cancel))
			})
			if handle(testrig.MessageWith(ctx, "order")) == nil {
				t.Errorf("%s: it succeeded", name)
			}
		}()
		w.expect(0)
	}
	must(t, w.Handler("h", bump(0))(message.NewMessage("order", nil)))
	w.expect(1)
}

func TestADeadlockIsRetriedWithinTheAttempt(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	var calls atomic.Int32
	var locked sync.WaitGroup
	locked.Add(2)
	together(t, 2, func(i int) error {
		return w.Handler("h", func(msg *message.Message, tx pgx.Tx) error {
			err := bump(i)(msg, tx)
			if calls.Add(1) <= 2 {
				locked.Done()
				locked.Wait()
			}
			return errors.Join(err, bump(1-i)(msg, tx))
		})(message.NewMessage(string(rune('a'+i)), nil))
	})
	if w.expect(2); calls.Load() < 3 {
		t.Errorf("%d calls", calls.Load())
	}
}

func TestNoIDAndNoTablesAreClearErrors(t *testing.T) {
	w := newWorld(t, inbox.Config{})
	handle := w.Handler("h", bump(0))
	if err := handle(message.NewMessage("", nil)); !errors.Is(err, inbox.ErrNoID) || !millrace.IsPermanent(err) {
		t.Error(err)
	}
	if err := handle(message.NewMessage("a", nil)); millrace.CategoryOf(err) != millrace.CategoryConfiguration || !strings.Contains(err.Error(), "Migrate") {
		t.Error(err)
	}
}

func TestReplicasCanMigrateAtOnceOrAfterTheUsersOwnMigration(t *testing.T) {
	w := newWorld(t, inbox.Config{})
	together(t, 10, func(int) error { return w.Migrate(t.Context()) })
	w.exec("DROP TABLE millrace_inbox, millrace_idempotency, millrace_schema")
	for _, step := range inbox.Schema() {
		w.exec(step)
	}
	must(t, w.migrated().Handler("h", bump(0))(message.NewMessage("a", nil)))
	if version := testdb.Count(t, w.pool, "SELECT version FROM millrace_schema WHERE part = 'inbox'"); version != len(inbox.Schema()) {
		t.Errorf("version %d", version)
	}
}

func TestTheSameKeyReturnsTheStoredResultAndAFailureStoresNothing(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	charge := func(receipt int, failure error) (got int, err error) {
		must(t, pgx.BeginFunc(t.Context(), w.pool, func(tx pgx.Tx) error {
			got, err = inbox.Idempotent(t.Context(), w.Inbox, tx, "charge-7", func() (int, error) {
				return receipt, errors.Join(bump(0)(message.NewMessage("", nil), tx), failure)
			})
			return nil // even after a failure
		}))
		return got, err
	}
	if _, err := charge(99, errFlaky); !errors.Is(err, errFlaky) {
		t.Error(err)
	}
	var receipts testrig.Log[int]
	together(t, 8, func(i int) error {
		got, err := charge(i, nil)
		receipts.Add(got)
		return err
	})
	for _, got := range receipts.All() {
		if got != receipts.All()[0] || got == 99 {
			t.Fatalf("receipts %v", receipts.All())
		}
	}
	w.expect(1)
}

func TestAFailureIsUndoneThoughItsContextHasEnded(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	must(t, pgx.BeginFunc(t.Context(), w.pool, func(tx pgx.Tx) error {
		ctx, cancel := context.WithCancel(t.Context())
		_, err := inbox.Idempotent(ctx, w.Inbox, tx, "charge-7", func() (int, error) {
			must(t, bump(0)(message.NewMessage("", nil), tx))
			cancel()
			return 0, ctx.Err()
		})
		if !errors.Is(err, context.Canceled) {
			t.Error(err)
		}
		return nil
	}))
	w.expect(0)
}

func TestAHandlerThatIgnoresItsTimeoutKeepsNeitherLocksNorAConnection(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	var stuck sync.WaitGroup
	defer stuck.Wait()
	free := make(chan struct{})
	defer close(free)
	for range w.pool.Config().MaxConns + 1 {
		ctx, cancel := context.WithCancel(t.Context())
		began := make(chan struct{})
		stuck.Go(func() {
			_ = w.Handler("h", func(msg *message.Message, tx pgx.Tx) error {
				err := bump(0)(msg, tx)
				close(began)
				<-free
				return err
			})(testrig.MessageWith(ctx, "order"))
		})
		testrig.Await(t, "the handler to have the row", began)
		cancel()
	}
	must(t, w.Handler("h", bump(0))(message.NewMessage("order", nil)))
	w.expect(1)
}

func TestRowsArePrunedByTheTTLOfTheInboxThatWroteThem(t *testing.T) {
	w := newWorld(t, inbox.Config{TTL: time.Hour}).migrated()
	patient, err := inbox.New(inbox.Config{Pool: w.pool})
	must(t, err)
	for name, in := range map[string]*inbox.Inbox{"brief": w.Inbox, "patient": patient} {
		must(t, in.Handler(name, func(msg *message.Message, tx pgx.Tx) error {
			_, err := inbox.Idempotent(msg.Context(), in, tx, name, func() (int, error) { return 1, nil })
			return err
		})(message.NewMessage("order", nil)))
	}
	w.exec(`INSERT INTO millrace_inbox SELECT 'h', n, now(), now() FROM generate_series(1, 12000) n;
		UPDATE millrace_inbox SET created_at = created_at - interval '61 minutes', expires_at = expires_at - interval '61 minutes';
		UPDATE millrace_idempotency SET created_at = created_at - interval '61 minutes', expires_at = expires_at - interval '61 minutes'`)
	if n, err := w.Prune(t.Context()); n != 12002 || err != nil || testdb.Count(t, w.pool, "SELECT count(*) FROM millrace_inbox WHERE handler = 'patient'") != 1 {
		t.Error(n, err)
	}

	w.exec("UPDATE millrace_inbox SET expires_at = '2020-01-01'")
	ctx, stop := context.WithCancel(t.Context())
	var pruner sync.WaitGroup
	pruner.Go(func() { w.AutoPrune(ctx) })
	testbroker.Eventually(t, "the pruning", func() bool { return testdb.Count(t, w.pool, "SELECT count(*) FROM millrace_inbox") == 0 })
	stop()
	pruner.Wait()
}
