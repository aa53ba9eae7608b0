// Package testinbox tests the inbox through any client library. It is a package of its
// own so that internal/e2e can run it with those that users should not have to download.
package testinbox

import (
	"context"
	"database/sql"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/topology"
)

// Exec runs a statement in a handler's transaction.
type Exec func(ctx context.Context, query string, args ...any) error

// Handle is a handler for any library.
type Handle func(*message.Message, Exec) error

// Bind makes an inbox's handler.
type Bind func(*inbox.Inbox, Handle) message.NoPublishHandlerFunc

// Library is one way to use the inbox.
type Library struct {
	// Open returns a config with a pool of this size.
	Open func(t *testing.T, url string, size int) (inbox.Config, Bind)
	// IsPq is for lib/pq, whose statements cannot be interrupted while the server is silent.
	IsPq bool
}

// Pgx uses a pgxpool.
var Pgx = Library{Open: func(t *testing.T, url string, size int) (inbox.Config, Bind) {
	return inbox.Config{Pool: testdb.Pool(t, url, size)}, func(in *inbox.Inbox, handle Handle) message.NoPublishHandlerFunc {
		return in.Handler("h", func(msg *message.Message, tx pgx.Tx) error {
			return handle(msg, func(ctx context.Context, query string, args ...any) error {
				_, err := tx.Exec(ctx, query, args...)
				return err
			})
		})
	}
}}

// SQL uses database/sql with a registered driver.
func SQL(driver string) Library {
	return Library{IsPq: driver == "postgres", Open: func(t *testing.T, url string, size int) (inbox.Config, Bind) {
		return inbox.Config{DB: testdb.SQL(t, driver, url, size)}, func(in *inbox.Inbox, handle Handle) message.NoPublishHandlerFunc {
			return in.SQLHandler("h", func(msg *message.Message, tx *sql.Tx) error { return handle(msg, ExecIn(tx)) })
		}
	}}
}

// ExecIn adapts a transaction of database/sql.
func ExecIn(tx inbox.SQLTx) Exec {
	return func(ctx context.Context, query string, args ...any) error {
		_, err := tx.ExecContext(ctx, query, args...)
		return err
	}
}

// Run tests what a library built on database/sql could get wrong.
func (l Library) Run(t *testing.T) {
	l.run(t, map[string]func(*testing.T, Library){
		"each message takes effect once behind a pooler": onceBehindAPooler,
		"a lock on our own tables spends no attempt":     lockedTables,
		"a timeout frees the locks":                      timeoutFreesLocks,
	})
}

// RunOutages tests what depends on the driver alone.
func (l Library) RunOutages(t *testing.T) {
	l.run(t, map[string]func(*testing.T, Library){
		"a restart spends no attempt":                           restart,
		"a database that refuses spends no attempt":             refusals,
		"a black hole spends no attempt":                        blackHole,
		"a paused pooler spends no attempt":                     pausedPooler,
		"a small pool spends no attempt":                        smallPool,
		"a commit that breaks or hangs spends no attempt":       failedCommit,
		"a message that is itself at fault is given up at last": ownFaults,
	})
}

func (l Library) run(t *testing.T, tests map[string]func(*testing.T, Library)) {
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, l)
		})
	}
}

var must = testrig.Must

// service runs messages through the middlewares with one attempt each, so one that
// spends it is dropped.
type service struct {
	testrig.Events
	t       *testing.T
	direct  string // the database's URL, for the test's own statements
	in      *inbox.Inbox
	bind    Bind
	timeout time.Duration
	running sync.WaitGroup
}

// newService has the inbox connect to url, with a pool of this size.
func newService(t *testing.T, l Library, direct, url string, size int) *service {
	s := &service{t: t, direct: direct, timeout: testbroker.Patience}
	s.admin("CREATE TABLE counter AS SELECT 0 AS n")
	for _, step := range inbox.Schema() {
		s.admin(step)
	}
	config, bind := l.Open(t, url, size)
	config.Logger, config.OnEvent = testrig.Quiet(), s.Record
	in, err := inbox.New(config)
	must(t, err)
	s.in, s.bind = in, bind
	t.Cleanup(s.running.Wait)
	return s
}

func (s *service) admin(query string, into ...any) {
	s.t.Helper()
	conn, err := pgx.Connect(s.t.Context(), s.direct)
	must(s.t, err)
	defer conn.Close(s.t.Context()) //nolint:errcheck // nobody to tell
	if len(into) > 0 {
		err = conn.QueryRow(s.t.Context(), query).Scan(into...)
	} else {
		_, err = conn.Exec(s.t.Context(), query)
	}
	must(s.t, err)
}

func (s *service) send(handle Handle, ids ...string) {
	stack, err := middleware.Stack(middleware.Config{
		InProcess: true, Queue: topology.Queue{Name: "q", Retry: topology.Retry{Attempts: 1}}, Timeout: s.timeout,
		RetryDelay: func(int, error) time.Duration { return 0 }, Logger: testrig.Quiet(), OnEvent: s.Record,
	})
	must(s.t, err)
	inner := s.bind(s.in, handle)
	h := message.HandlerFunc(func(msg *message.Message) ([]*message.Message, error) { return nil, inner(msg) })
	for i := range stack {
		h = stack[len(stack)-1-i](h)
	}
	for _, id := range ids {
		s.running.Go(func() { _, _ = h(testrig.MessageWith(s.t.Context(), id)) })
	}
}

// finish waits for the messages, and checks what became of them.
func (s *service) finish(applied, dropped int) {
	s.t.Helper()
	done := make(chan struct{})
	go func() {
		s.running.Wait()
		close(done)
	}()
	testrig.Await(s.t, "the messages", done)
	var n int
	s.admin("SELECT n FROM counter", &n)
	if got := s.Of(millrace.EventDropped); n != applied || len(got) != dropped {
		s.t.Errorf("%d applied, want %d; dropped, want %d: %v", n, applied, dropped, got)
	}
}

func bump(msg *message.Message, exec Exec) error {
	return exec(msg.Context(), "UPDATE counter SET n = n + $1", 1)
}
