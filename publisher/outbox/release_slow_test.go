//go:build slow

package outbox_test

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrelease"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
	"github.com/millrace-go/millrace/topology"
)

// earlierReplica migrates, stores 200 messages, says so, and relays if it is given a broker.
const earlierReplica = `package main

import (
	"context"
	"fmt"
	"os"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func main() {
	ctx, database, queue, broker := context.Background(), os.Args[1], os.Args[2], os.Args[3]
	pool, err := pgxpool.New(ctx, database)
	check(err)
	out, err := outbox.New(outbox.Config{Pool: pool})
	check(err)
	check(out.Migrate(ctx))
	for i := range 200 {
		check(pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return out.Publish(ctx, tx, queue, message.NewMessage(fmt.Sprint(i), nil)) }))
	}
	fmt.Println("stored")
	if broker != "" {
		pub, err := publisher.New(publisher.Config{Connection: millrace.Connection{URLs: []string{broker}}})
		check(err)
		check(out.Relay(ctx, pub))
	}
}
`

func TestSlowTheEarlierReleaseRunsBesideThisOneAndAfterIt(t *testing.T) {
	w := emptyWorld(testrig.New(t)).with(outbox.Config{})
	plain, ctx := testrig.On(t, w.Node), t.Context()
	plain.Declare()
	program := testrelease.Build(t, earlierReplica)
	start := func(broker string) (stop func()) {
		cmd := exec.Command(program, w.url(), plain.Queue.Name, broker)
		cmd.Stderr = os.Stderr
		out, err := cmd.StdoutPipe()
		must(t, errors.Join(err, cmd.Start()))
		stop = sync.OnceFunc(func() { _ = cmd.Process.Kill(); _ = cmd.Wait() })
		t.Cleanup(stop)
		if !bufio.NewScanner(out).Scan() {
			t.Fatal("the earlier release failed")
		}
		return stop
	}

	start("")
	stop := w.relay(w.Publisher())
	w.Node.WaitDepth(t, plain.Queue.Name, 200)

	stopEarlier := start(w.Node.URL()) // its relay runs through the migration
	must(t, w.Migrate(ctx))
	start("")
	for n := 0; n < 300; n += 30 {
		for k := range 3 {
			must(t, w.store(ctx, w.Queue.Name, keyed(fmt.Sprint(k), n, n+30)...))
		}
	}
	w.awaitEmpty()
	w.takeInOrder(w.Queue.Name, 900)
	w.Node.WaitDepth(t, plain.Queue.Name, 600)

	// A rollback: only the earlier relay is left, with rows of every new kind.
	stop()
	group, missing := topology.Group(testbroker.Name(t), "mail"), testbroker.Name(t)
	must(t, w.Publisher().Declare(ctx, group))
	tx := w.begin(pgx.ReadCommitted, keyed("left", 0, 150)...)
	must(t, errors.Join(
		outbox.Enqueue(ctx, w.Bind(tx), plain.Queue.Name, publisher.Job[int]{Type: "t"}),
		outbox.Emit(ctx, w.Bind(tx), publisher.Event[int]{Exchange: group.Bindings[0].Exchange}),
		outbox.Emit(ctx, w.Bind(tx), publisher.Event[int]{Exchange: "amq.topic", Key: "unheard"}),
		outbox.Emit(ctx, w.Bind(tx), publisher.Event[int]{Exchange: missing}), tx.Commit(ctx)))
	w.awaitRows(151)
	other, cfg := w, wamqp.NewDurableQueueConfig(w.Node.URL())
	other.Rig, cfg.Marshaler = testrig.On(t, w.Node), unusual
	other.Declare()
	other.compareWithPublisher(cfg)
	w.Node.WaitDepth(t, plain.Queue.Name, 601)
	for name := range w.Node.Take(t, group.Name, 1)[0].Headers {
		if strings.HasPrefix(name, "_amqp") {
			t.Error("the event has the header", name)
		}
	}
	w.exec("UPDATE millrace_outbox SET send_at = '-infinity' WHERE send_at = 'infinity'") // as the docs say
	w.awaitRows(1)
	w.takeInOrder(w.Queue.Name, 150)

	stopEarlier()
	w.relay(w.Publisher())
	w.awaitEmpty()
	w.Events.WantNone(t, millrace.EventInterrupted, millrace.EventHeld)
	if w.Node.Depth(t, w.Queue.Name) > 0 || testdb.Count(t, w.pool, "SELECT version FROM millrace_schema") != 2 {
		t.Error("released rows were sent again, or the version went back")
	}
}
