package outbox_test

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/jackc/pgx/v5/stdlib"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
)

func TestMain(m *testing.M) {
	outbox.ShortenSendTimeout()
	testbroker.Main(m)
}

var must = testrig.Must

type world struct {
	*testrig.Rig
	*outbox.Outbox
	t    testing.TB
	pool *pgxpool.Pool
}

// newWorld has a queue, and a database with the tables.
func newWorld(t *testing.T, config outbox.Config) world {
	w := emptyWorld(testrig.New(t)).with(config)
	must(t, w.Migrate(t.Context()))
	return w
}

func emptyWorld(rig *testrig.Rig) world {
	rig.Declare()
	return world{Rig: rig, t: rig.T, pool: testdb.Open(rig.T)}
}

// with returns the world with another outbox, by default on its pool.
func (w world) with(config outbox.Config) world {
	if config.Pool == nil && config.DB == nil {
		config.Pool = w.pool
	}
	config.Interval, config.Logger, config.OnEvent = cmp.Or(config.Interval, 20*time.Millisecond), testrig.Quiet(), w.Events.Record
	var err error
	w.Outbox, err = outbox.New(config)
	must(w.t, err)
	return w
}

func (w world) url() string {
	url, _, _ := strings.Cut(w.pool.Config().ConnString(), "&pool_max_conns")
	return url
}

func openPool(t testing.TB, url string) *pgxpool.Pool {
	pool, err := pgxpool.New(context.Background(), url)
	must(t, err)
	t.Cleanup(pool.Close)
	return pool
}

func openDB(t testing.TB, url string) *sql.DB {
	db, err := sql.Open("pgx", url)
	must(t, err)
	t.Cleanup(func() { db.Close() })
	return db
}

// background runs work until stop, or the end of the test.
func (w world) background(work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(w.t.Context())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	stop = func() { cancel(); running.Wait() }
	w.t.Cleanup(stop)
	return stop
}

func (w world) relay(pub *publisher.Publisher) (stop func()) {
	return w.background(func(ctx context.Context) {
		if err := w.Relay(ctx, pub); err != nil {
			w.t.Error(err)
		}
	})
}

func (w world) store(ctx context.Context, topic string, msgs ...*message.Message) error {
	return pgx.BeginFunc(ctx, w.pool, func(tx pgx.Tx) error { return w.Outbox.Publish(ctx, tx, topic, msgs...) })
}

// begin returns a transaction that has stored the messages for the world's queue.
func (w world) begin(level pgx.TxIsoLevel, msgs ...*message.Message) pgx.Tx {
	w.t.Helper()
	tx, err := w.pool.BeginTx(w.t.Context(), pgx.TxOptions{IsoLevel: level})
	must(w.t, err)
	w.t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	must(w.t, w.Outbox.Publish(w.t.Context(), tx, w.Queue.Name, msgs...))
	return tx
}

func (w world) exec(query string) {
	w.t.Helper()
	_, err := w.pool.Exec(w.t.Context(), query)
	must(w.t, err)
}

func (w world) await(query string, n int) {
	w.t.Helper()
	testbroker.Eventually(w.t, fmt.Sprint(n, " from ", query), func() bool { return testdb.Count(w.t, w.pool, query) == n })
}

func (w world) awaitRows(n int) {
	w.t.Helper()
	w.await("SELECT count(*) FROM millrace_outbox", n)
}

func (w world) awaitEmpty() {
	w.t.Helper()
	w.await("SELECT count(*) FROM (SELECT FROM millrace_outbox UNION ALL SELECT FROM millrace_outbox_order UNION ALL SELECT FROM millrace_outbox_keys) every", 0)
}

func numbered(n int) (msgs []*message.Message) {
	for _, id := range testrig.Numbers("", n) {
		msgs = append(msgs, message.NewMessage(id, nil))
	}
	return msgs
}

// keyed returns the messages from one number to before another, with ids such as "key/7".
func keyed(key string, from, to int) (msgs []*message.Message) {
	for n := from; n < to; n++ {
		msg := message.NewMessage(fmt.Sprint(key, "/", n), nil)
		msg.Metadata.Set(millrace.HeaderOrderKey, key)
		msgs = append(msgs, msg)
	}
	return msgs
}

func idsOf(deliveries []amqp.Delivery) (ids []string) {
	for _, d := range deliveries {
		ids = append(ids, d.MessageId)
	}
	return ids
}

// checkOrder allows repeats, and returns how many different ids there are.
func checkOrder(t testing.TB, ids []string) (distinct int) {
	t.Helper()
	next := map[string]int{}
	for _, id := range ids {
		key, number, _ := strings.Cut(id, "/")
		switch n, _ := strconv.Atoi(number); {
		case n > next[key]:
			t.Fatalf("%s came before %s/%d", id, key, next[key])
		case n == next[key]:
			next[key]++
			distinct++
		}
	}
	return distinct
}

// takeInOrder wants exactly n messages in the queue, each key's in order.
func (w world) takeInOrder(queue string, n int) {
	w.t.Helper()
	w.Node.WaitDepth(w.t, queue, n)
	if distinct := checkOrder(w.t, idsOf(w.Node.Take(w.t, queue, n))); distinct != n {
		w.t.Errorf("%d of %d are repeats", n-distinct, n)
	}
}

// noteBatches has batches count the transactions that delete messages from now on.
func (w world) noteBatches() {
	w.exec(`CREATE TABLE batches (id xid8);
		CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO batches VALUES (pg_current_xact_id()); RETURN NULL; END';
		CREATE TRIGGER note AFTER DELETE ON millrace_outbox FOR EACH ROW EXECUTE FUNCTION note()`)
}

func (w world) batches() int {
	return testdb.Count(w.t, w.pool, "SELECT count(DISTINCT id) FROM batches")
}
