//go:build slow

package inbox_test

import (
	"bufio"
	"database/sql"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrelease"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/middleware/redisdedup"
)

// oldReplica handles each id that it reads, and answers with the stored results.
const oldReplica = `package main

import (
	"context"
	"fmt"
	"os"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/middleware/redisdedup"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func main() {
	ctx := context.Background()
	pool := must(pgxpool.New(ctx, os.Args[1]))
	in := must(inbox.New(inbox.Config{Pool: pool}))
	must(0, in.Migrate(ctx))
	var id, inRedis, inTable string
	dedup := must(middleware.Dedup(middleware.Config{Name: "h", Dedup: &middleware.DedupConfig{
		Store:       must(redisdedup.New(redisdedup.Config{Client: redis.NewClient(&redis.Options{Addr: os.Args[2]})})),
		OnDuplicate: func(_ *message.Message, result []byte) { inRedis = string(result) },
	}}))
	for fmt.Println("ready"); ; fmt.Println(inRedis, inTable) {
		if _, err := fmt.Scanf("%q\n", &id); err != nil {
			return
		}
		must(0, in.Handler("h", func(_ *message.Message, tx pgx.Tx) error {
			_, err := tx.Exec(ctx, "UPDATE counters SET n = n + 1 WHERE id = 0")
			return err
		})(message.NewMessage(id, nil)))
		must(0, pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) (err error) {
			inTable, err = inbox.Idempotent(ctx, in, tx, id, func() (string, error) { return "old", nil })
			return err
		}))
		must(dedup(func(msg *message.Message) ([]*message.Message, error) {
			inRedis = "old"
			middleware.Remember(msg, []byte(inRedis))
			return nil, nil
		})(message.NewMessage(id, nil)))
	}
}
`

func TestSlowRowsAndKeysAreSharedWithARunningReplicaOfTheEarlierRelease(t *testing.T) {
	w, server, ctx := newWorld(t, inbox.Config{}), testbroker.StartRedis(t), t.Context()
	old := exec.CommandContext(ctx, testrelease.Build(t, oldReplica), w.pool.Config().ConnString(), server.Addr())
	old.Stderr = os.Stderr
	ask, err := old.StdinPipe()
	must(t, err)
	out, err := old.StdoutPipe()
	must(t, err)
	must(t, old.Start())
	defer func() { _, _ = ask.Close(), old.Wait() }()
	answers := bufio.NewScanner(out)
	answers.Scan() // it has made the tables
	byOld := func(id string) string {
		_, err := io.WriteString(ask, fmt.Sprintf("%q\n", id))
		if err != nil || !answers.Scan() {
			t.Error("the old replica has ended", err)
		}
		return answers.Text()
	}

	url, _, _ := strings.Cut(w.pool.Config().ConnString(), "&pool_")
	db, client := testdb.SQL(t, "pgx", url, 1), redis.NewClient(&redis.Options{Addr: server.Addr()})
	defer client.Close()
	store, err := redisdedup.New(redisdedup.Config{Client: client})
	must(t, err)
	onDB := w.throughSQL(sql.LevelDefault)
	must(t, onDB.Migrate(ctx))
	var inRedis string
	dedup, err := middleware.Dedup(middleware.Config{Name: "h", Dedup: &middleware.DedupConfig{
		Store: store, OnDuplicate: func(_ *message.Message, result []byte) { inRedis = string(result) },
	}})
	must(t, err)
	byNew := func(id string, throughSQL bool) string {
		var inTable string
		result := func() (string, error) { return "new", nil }
		if throughSQL {
			must(t, onDB.SQLHandler("h", bumpSQL)(message.NewMessage(id, nil)))
			tx, err := db.BeginTx(ctx, nil)
			must(t, err)
			inTable, err = inbox.IdempotentSQL(ctx, onDB, tx, id, result)
			must(t, err)
			must(t, tx.Commit())
		} else {
			must(t, w.Handler("h", bump(0))(message.NewMessage(id, nil)))
			must(t, pgx.BeginFunc(ctx, w.pool, func(tx pgx.Tx) (err error) {
				inTable, err = inbox.Idempotent(ctx, w.Inbox, tx, id, result)
				return err
			}))
		}
		_, err := dedup(func(msg *message.Message) ([]*message.Message, error) {
			inRedis = "new"
			middleware.Remember(msg, []byte(inRedis))
			return nil, nil
		})(message.NewMessage(id, nil))
		must(t, err)
		return inRedis + " " + inTable
	}

	ids := append(testrig.Numbers("", 40), "nul\x00", "\xff", `\x41`, "sha256:0", strings.Repeat("long", 500))
	for _, throughSQL := range []bool{false, true} {
		for _, id := range ids {
			id += fmt.Sprint(throughSQL)
			if a, b := byOld(id+"o"), byNew(id+"o", throughSQL); a != "old old" || b != a {
				t.Errorf("%.20q, the old one first: %s, then %s", id, a, b)
			}
			if a, b := byNew(id+"n", throughSQL), byOld(id+"n"); a != "new new" || b != a {
				t.Errorf("%.20q, the new one first: %s, then %s", id, a, b)
			}
			raced := make(chan string, 1)
			go func() { raced <- byOld(id) }()
			if a, b := byNew(id, throughSQL), <-raced; a != b {
				t.Errorf("%.20q, both at once: %s and %s", id, a, b)
			}
		}
	}
	w.expect(2 * 3 * len(ids))
}
