package outbox_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher/outbox"
)

// loads make n messages.
var loads = map[string]func(n int) []*message.Message{
	"no key":  numbered,
	"one key": func(n int) []*message.Message { return keyed("k", 0, n) },
	"many keys": func(n int) (msgs []*message.Message) {
		for i := range n {
			msgs = append(msgs, keyed(fmt.Sprint(i%100), i/100, i/100+1)...)
		}
		return msgs
	},
}

// commits counts those of a pool.
type commits struct{ atomic.Int64 }

func (c *commits) TraceQueryStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	if data.SQL == "commit" {
		c.Add(1)
	}
	return ctx
}

func (*commits) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestALongTransactionDoesNotMakeTheRelayReadDeadRowsAgain(t *testing.T) {
	for name, load := range loads {
		t.Run(name, func(t *testing.T) {
			const n, idlePolls = 2000, 100
			w := newWorld(t, outbox.Config{Exchange: "amq.direct", AllowUnroutable: true})
			w.begin(pgx.RepeatableRead, append(numbered(1), keyed("k", 0, 1)...)...)
			must(t, w.store(t.Context(), w.Queue.Name, load(n)...))

			var polls commits
			config, err := pgxpool.ParseConfig(w.url() + "&application_name=relay")
			must(t, err)
			config.ConnConfig.Tracer = &polls
			pool, err := pgxpool.NewWithConfig(t.Context(), config)
			must(t, err)
			t.Cleanup(pool.Close)
			relayed := w.with(outbox.Config{Pool: pool, Interval: time.Millisecond})
			stop := relayed.relay(w.Publisher())
			w.await("SELECT count(id + failures) FROM millrace_outbox", 0) // which no index can answer
			for range idlePolls / 2 {
				relayed.ReadBacklog(t.Context())
			}
			busy := polls.Load()
			testbroker.Eventually(t, "idle polls", func() bool { return polls.Load() > busy+idlePolls })
			stop()
			w.closeRelays(pool)

			read := testdb.Count(t, w.pool, "SELECT sum(idx_tup_read) FROM pg_stat_user_indexes")
			if t.Logf("%d index entries for each message", read/n); read < n || read > 40*n {
				t.Error("each poll alone would read one for each, from the start")
			}
		})
	}
}

// The planner then takes a read of a whole index to be as cheap as a look-up.
func TestStatisticsOfOnlyDeadRowsDoNotMakeTheRelayReadWholeIndexes(t *testing.T) {
	const n, dead = 900, 20_000
	w := newWorld(t, outbox.Config{Exchange: "amq.direct", AllowUnroutable: true})
	w.begin(pgx.RepeatableRead, numbered(1)...)
	const buffers = "SELECT sum(idx_blks_hit + idx_blks_read) FROM pg_statio_user_indexes"
	buffersOf := func(work func(world)) int {
		before, own := testdb.Count(t, w.pool, buffers), w
		own.pool = openPool(t, w.url()+"&application_name=relay")
		work(own.with(outbox.Config{Pool: own.pool}))
		w.closeRelays(own.pool)
		return testdb.Count(t, w.pool, buffers) - before
	}
	buffersOf(func(own world) {
		own.leaveDeadRows(dead)
		own.exec("ANALYZE")
	})
	for _, load := range loads {
		must(t, w.store(t.Context(), w.Queue.Name, load(n/len(loads))...))
	}
	read := buffersOf(func(own world) {
		defer own.relay(w.Publisher())()
		w.await("SELECT count(id + failures) FROM millrace_outbox", 0)
	})
	if t.Logf("%d index buffers for each message", read/n); read < n || read > 60*n {
		t.Error("a few are enough")
	}
}

// closeRelays waits for the pool's backends, which report their counts as they exit.
func (w world) closeRelays(pool *pgxpool.Pool) {
	pool.Close()
	w.await("SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'relay'", 0)
}

func TestARowThatCommitsLateIsNotMissed(t *testing.T) {
	w := newWorld(t, outbox.Config{Interval: time.Millisecond, PollOnly: true})
	w.relay(w.Publisher())
	w.relay(w.Publisher())
	late := w.begin(pgx.ReadCommitted, append(numbered(1), keyed("late", 0, 1)...)...)
	const writers, each = 6, 40
	var writing sync.WaitGroup
	for range writers {
		writing.Go(func() {
			for range each {
				err := pgx.BeginFunc(t.Context(), w.pool, func(tx pgx.Tx) error {
					// The trigger runs at once, so that positions too are taken long before the commit.
					if _, err := tx.Exec(t.Context(), "SET CONSTRAINTS ALL IMMEDIATE"); err != nil {
						return err
					}
					if err := w.Outbox.Publish(t.Context(), tx, w.Queue.Name, append(numbered(1), keyed("k", 0, 1)...)...); err != nil {
						return err
					}
					_, err := tx.Exec(t.Context(), "SELECT pg_sleep($1)", rand.Float64()*rand.Float64()/10)
					return err
				})
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	writing.Wait()
	gone := func() bool {
		w.ReadBacklog(t.Context())
		return w.Status().Backlog == 0 && testdb.Count(t, w.pool, "SELECT count(*) FROM millrace_outbox") == 0
	}
	testbroker.Within(t, 15*time.Second, "the rows to go before any sweep", gone)
	must(t, late.Commit(t.Context()))
	testbroker.Within(t, 10*time.Second, "the late rows to go before any sweep", gone)
	w.Node.WaitDepth(t, w.Queue.Name, 2*writers*each+2)
}

func TestTheRelayFollowsIDsThatStartAgain(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	w.relay(w.Publisher())
	must(t, w.store(t.Context(), w.Queue.Name, numbered(500)...))
	w.awaitEmpty()
	w.exec("TRUNCATE millrace_outbox RESTART IDENTITY")
	must(t, w.store(t.Context(), w.Queue.Name, numbered(1)...))
	testbroker.Within(t, 15*time.Second, "the row to go before any sweep", func() bool { return w.Node.Depth(t, w.Queue.Name) == 501 })
}

// The rates are those after the first tenth; start-ms is how much longer that took. Run it
// with -benchtime 1x.
func BenchmarkRelayUnderALongTransaction(b *testing.B) {
	const n, dead = 20_000, 300_000
	for name, load := range loads {
		b.Run(name, func(b *testing.B) {
			var rates [2]float64
			var starts [2]time.Duration
			for i := range rates {
				w := emptyWorld(testrig.On(b, testbroker.Shared(b))).with(outbox.Config{})
				must(b, w.Migrate(b.Context()))
				if msgs := load(1); i == 1 {
					w.begin(pgx.RepeatableRead, msgs...)
					w.leaveDeadRows(dead)
					w.exec("ANALYZE")
				}
				must(b, w.store(b.Context(), w.Queue.Name, load(n)...))
				start, stop := time.Now(), w.relay(w.Publisher())
				var early int
				testbroker.Eventually(b, "a tenth", func() bool { early = w.Node.Depth(b, w.Queue.Name); return early >= n/10 })
				starts[i], start = time.Since(start), time.Now()
				testbroker.Within(b, 5*time.Minute, "the rest", func() bool { return w.Node.Depth(b, w.Queue.Name) == n })
				rates[i] = float64(n-early) / time.Since(start).Seconds()
				stop()
			}
			b.ReportMetric(rates[0], "msg/s")
			b.ReportMetric(rates[1], "msg/s-long")
			b.ReportMetric(rates[1]/rates[0], "ratio")
			b.ReportMetric(float64((starts[1] - starts[0]).Milliseconds()), "start-ms")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// leaveDeadRows leaves what n messages with a key and n without would, once sent.
func (w world) leaveDeadRows(n int) {
	w.exec(fmt.Sprintf(`
		INSERT INTO millrace_outbox (outbox, exchange, routing_key, allow_unroutable, message_id, metadata, payload, send_at)
			SELECT 'default', '', '', false, '', '', '', t FROM generate_series(1, %d), unnest('{-infinity, infinity}'::timestamptz[]) t;
		SET LOCAL session_replication_role = replica;
		INSERT INTO millrace_outbox_order (id, outbox, order_key, aside) SELECT id, outbox, 'k', send_at = 'infinity' FROM millrace_outbox`, n))
	w.exec("DELETE FROM millrace_outbox; DELETE FROM millrace_outbox_order")
}
