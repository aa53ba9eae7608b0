package testinbox

import (
	"context"
	"errors"
	"io"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
)

func onceBehindAPooler(t *testing.T, l Library) {
	direct := testbroker.Database(t)
	s := newService(t, l, direct, testbroker.Pooler(t, direct, "default_pool_size = 2", "server_round_robin = 1"), 6)
	s.admin("DROP TABLE millrace_inbox, millrace_idempotency, millrace_schema")
	for range 3 {
		must(t, s.in.Migrate(t.Context()))
	}
	ids := append(testrig.Numbers("", 20), "nul\x00", "\xff", `'"\`)
	s.send(func(msg *message.Message, exec Exec) error { return millrace.Permanent(bump(msg, exec)) }, append(ids, ids...)...)
	s.finish(len(ids), 0)
	s.WantNone(t, millrace.EventRetried)

	s.admin("UPDATE millrace_inbox SET expires_at = expires_at - interval '720 hours'")
	if n, err := s.in.Prune(t.Context()); int(n) != len(ids) || err != nil {
		t.Errorf("pruned %d: %v", n, err)
	}
}

func timeoutFreesLocks(t *testing.T, l Library) {
	direct := testbroker.Database(t)
	for i, url := range []string{direct, testbroker.Pooler(t, direct)} {
		s := newService(t, l, direct, url, 1) // each handler needs the connection of the one before
		holder, err := pgx.Connect(t.Context(), direct)
		must(t, err)
		_, err = holder.Exec(t.Context(), "SELECT pg_advisory_lock($1)", i)
		must(t, err)
		free := make(chan struct{})
		for name, hang := range map[string]func(context.Context, Exec) error{
			"in Go":               func(ctx context.Context, _ Exec) error { <-free; return ctx.Err() },
			"in a statement":      func(ctx context.Context, exec Exec) error { return exec(ctx, "SELECT pg_sleep(600)") },
			"without its context": func(_ context.Context, exec Exec) error { return exec(context.Background(), "SELECT pg_sleep(600)") },
			"waiting for a lock": func(_ context.Context, exec Exec) error {
				return exec(context.Background(), "SELECT pg_advisory_xact_lock($1)", i)
			},
		} {
			ctx, timeOut := context.WithCancel(t.Context())
			s.running.Go(func() {
				_ = s.bind(s.in, func(msg *message.Message, exec Exec) error {
					return errors.Join(exec(msg.Context(), "UPDATE counter SET n = 9"), hang(msg.Context(), exec))
				})(testrig.MessageWith(ctx, name))
			})
			s.awaitLock("a handler to hang "+name, name != "in Go")
			timeOut()
			s.admin("SET lock_timeout = '20s'; UPDATE counter SET n = n")
		}
		close(free)
		s.send(bump, "in Go")
		s.finish(1, 0)
		s.admin("DROP TABLE counter, millrace_inbox, millrace_idempotency")
		must(t, holder.Close(t.Context()))
	}
}

// awaitLock returns once a transaction has updated the counter, and is waiting as said.
func (s *service) awaitLock(what string, inStatement bool) {
	waits := "state = 'idle in transaction'"
	if inStatement {
		waits = "wait_event IN ('PgSleep', 'advisory')"
	}
	testbroker.Eventually(s.t, what, func() (found bool) {
		s.admin("SELECT EXISTS (SELECT FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE datname = current_database() "+
			"AND relation = 'counter'::regclass AND "+waits+")", &found)
		return found
	})
}

func restart(t *testing.T, l Library) {
	server := testbroker.PrivatePostgres(t)
	direct := newService(t, l, server.URL(), server.URL(), 4)
	direct.admin("CREATE DATABASE pooled")
	other := strings.Replace(server.URL(), "/postgres?", "/pooled?", 1)
	pooled := newService(t, l, other, testbroker.Pooler(t, other, "server_login_retry = 0.2", "query_wait_timeout = 0.3", "client_login_timeout = 0.5"), 4)

	gate := testrig.NewGate(t)
	for _, s := range []*service{direct, pooled} {
		s.send(func(msg *message.Message, exec Exec) error { return errors.Join(bump(msg, exec), gate.Handle(msg)) }, "at its commit")
		s.send(func(msg *message.Message, exec Exec) error {
			return errors.Join(gate.Handle(msg), millrace.Permanent(bump(msg, exec)))
		}, "in the middle")
	}
	gate.Started.Wait(t, 4)
	// It comes back as a standby, as a primary does after a failover.
	direct.admin("DO $$ BEGIN EXECUTE format('COPY (SELECT) TO %L', current_setting('data_directory') || '/standby.signal'); END $$")
	server.Stop(t)
	gate.Open()
	for _, s := range []*service{direct, pooled} {
		s.send(bump, "meanwhile")
	}
	for _, s := range []*service{direct, pooled} {
		s.Wait(t, millrace.EventRetried, 6)
		s.Wait(t, millrace.EventHazard, 1)
	}
	server.Start(t)
	testbroker.Eventually(t, "a refusal by the standby", func() bool {
		return slices.ContainsFunc(direct.Of(millrace.EventRetried), func(e millrace.Event) bool { return pg.State(e.Err) == "25006" || pg.State(e.Err) == "0A000" })
	})
	direct.admin("SELECT pg_promote()")
	for _, s := range []*service{direct, pooled} {
		s.finish(3, 0)
		s.Wait(t, millrace.EventHazardGone, 1)
	}
}

func refusals(t *testing.T, l Library) {
	role := strings.ToLower(strings.NewReplacer("-", "_", ".", "_").Replace(testbroker.Name(t)))
	direct := testbroker.Database(t)
	s := newService(t, l, direct, strings.Replace(direct, "//postgres@", "//"+role+"@", 1), 1)
	s.admin("CREATE ROLE " + role + " LOGIN; GRANT ALL ON ALL TABLES IN SCHEMA public TO " + role)
	alter := "ALTER ROLE " + role
	cases := []struct {
		fault, cure string
		category    millrace.Category
	}{
		{alter + " NOLOGIN", alter + " LOGIN", millrace.CategoryConfiguration},
		{alter + " CONNECTION LIMIT 0", alter + " CONNECTION LIMIT -1", millrace.CategoryExternal},
		// As after a failover, only a new connection can write.
		{alter + " SET default_transaction_read_only = on", alter + " RESET ALL", millrace.CategoryExternal},
		{"ALTER TABLE millrace_inbox RENAME TO away", "ALTER TABLE away RENAME TO millrace_inbox", millrace.CategoryConfiguration},
	}
	if l.IsPq { // it begins with READ WRITE, which overrides the default
		cases = append(cases[:2], cases[3])
	}
	for i, c := range cases {
		s.admin(c.fault + "; SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE usename = '" + role + "'")
		before := len(s.Of(millrace.EventRetried))
		s.send(bump, c.fault)
		if e := s.Wait(t, millrace.EventRetried, before+2)[before+1]; e.Category != c.category {
			t.Errorf("%s: %s: %v", c.fault, e.Category, e.Err)
		}
		s.admin(c.cure)
		s.finish(i+1, 0)
	}
}

func blackHole(t *testing.T, l Library) {
	direct := testbroker.Database(t)
	proxy := testdb.NewProxy(t, direct)
	s := newService(t, l, direct, proxy.URL, 20)
	s.timeout = 3 * time.Second
	var once sync.Once
	s.send(func(msg *message.Message, exec Exec) error {
		err := bump(msg, exec) // the server keeps this lock, since no close reaches it
		if once.Do(func() { proxy.Silence(true) }); l.IsPq {
			return err
		}
		return errors.Join(err, exec(context.Background(), "SELECT 1"))
	}, "a")
	s.Wait(t, millrace.EventRetried, 2) // the one that ran, and one that could not begin
	proxy.Silence(false)
	s.finish(1, 0)
}

func pausedPooler(t *testing.T, l Library) {
	direct := testbroker.Database(t)
	pooled := testbroker.Pooler(t, direct, "admin_users = postgres")
	s := newService(t, l, direct, pooled, 8)
	s.send(bump, "before")
	s.finish(1, 0)
	address, err := url.Parse(pooled)
	must(t, err)
	address.Path = "pgbouncer"
	console := &service{t: t, direct: address.String()}
	console.admin("PAUSE")
	s.timeout = 2 * time.Second
	s.send(bump, "a", "b")
	s.Wait(t, millrace.EventRetried, 4)
	console.admin("RESUME")
	s.finish(3, 0)
}

func smallPool(t *testing.T, l Library) {
	direct := testbroker.Database(t)
	s := newService(t, l, direct, direct, 1)
	gate := testrig.NewGate(t)
	s.send(func(msg *message.Message, exec Exec) error { return errors.Join(bump(msg, exec), gate.Handle(msg)) }, "holder")
	gate.Started.Wait(t, 1)

	// The first call starts late, and needs more time than is left.
	s.timeout = 3 * time.Second
	var calls atomic.Int32
	s.send(func(msg *message.Message, exec Exec) error {
		if calls.Add(1) == 1 {
			<-msg.Context().Done()
		}
		return bump(msg, exec)
	}, "waiter")
	s.Wait(t, millrace.EventRetried, 1)
	testbroker.Throughout(t, time.Second, func() { s.WantNone(t, millrace.EventDropped) })
	gate.Open()
	s.finish(2, 0)
	// The next wait takes half of a timeout to fail, so a success proves nothing yet.
	testbroker.Throughout(t, 1500*time.Millisecond, func() { s.WantNone(t, millrace.EventHazardGone) })
}

func failedCommit(t *testing.T, l Library) {
	direct := testbroker.Database(t)
	s := newService(t, l, direct, direct, 2)
	s.admin(`CREATE SEQUENCE commits;
		CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			CASE nextval('commits') WHEN 1 THEN PERFORM pg_terminate_backend(pg_backend_pid()); WHEN 2 THEN PERFORM pg_sleep(600); ELSE END CASE;
			RETURN NULL;
		END $$;
		CREATE CONSTRAINT TRIGGER fail AFTER UPDATE ON counter INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fail()`)
	s.timeout = 3 * time.Second
	s.send(bump, "a")
	s.finish(1, 0)
	s.Wait(t, millrace.EventRetried, 2)
}

func ownFaults(t *testing.T, l Library) {
	direct := testbroker.Database(t)
	s := newService(t, l, direct, direct, 10)
	statement := func(query string) Handle {
		return func(msg *message.Message, exec Exec) error { return exec(msg.Context(), query) }
	}
	cases := map[string]struct {
		handle Handle
		calls  int
	}{
		"another service is away":            {func(*message.Message, Exec) error { return io.ErrUnexpectedEOF }, 1},
		"its own table is missing":           {statement("SELECT FROM missing"), 1},
		"it executes what it never prepared": {statement("EXECUTE missing"), 1},
		"it swallows an error":               {func(msg *message.Message, exec Exec) error { _ = exec(msg.Context(), "SELECT 1/0"); return nil }, 1},
		"its statement has a timeout": {func(msg *message.Message, exec Exec) error {
			ctx, cancel := context.WithTimeout(msg.Context(), 200*time.Millisecond)
			defer cancel()
			return exec(ctx, "SELECT pg_sleep(600)")
		}, 1},
		"it breaks its connection": {statement("SELECT pg_terminate_backend(pg_backend_pid())"), 6},
	}
	var mu sync.Mutex
	calls := map[string]int{}
	for name, c := range cases {
		s.send(func(msg *message.Message, exec Exec) error {
			mu.Lock()
			calls[name]++
			mu.Unlock()
			return c.handle(msg, exec)
		}, name)
	}
	s.finish(0, len(cases))
	for name, c := range cases {
		if calls[name] != c.calls {
			t.Errorf("%s: %d calls, want %d", name, calls[name], c.calls)
		}
	}

	s.timeout = time.Second
	s.send(statement("SELECT pg_sleep(600)"), "it times out")
	s.finish(0, len(cases)+1)
}
