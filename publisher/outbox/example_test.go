package outbox_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	check(err)
	defer pool.Close()
	out, err := outbox.New(outbox.Config{Pool: pool, Exchange: "shop"})
	check(err)
	check(out.Migrate(ctx))

	check(pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, "INSERT INTO orders (id) VALUES (7)"); err != nil {
			return err
		}
		return out.Publish(ctx, tx, "order.created", message.NewMessage(watermill.NewUUID(), []byte(`{"id":7}`)))
	}))

	pub, err := publisher.New(publisher.Config{Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}})
	check(err)
	defer pub.Close()
	check(out.Relay(ctx, pub)) // in any number of replicas
}

func ExampleOutbox_BindSQL() {
	ctx := context.Background()
	db, err := sql.Open("pgx", os.Getenv("DATABASE_URL"))
	check(err)
	defer db.Close()
	out, err := outbox.New(outbox.Config{DB: db})
	check(err)
	check(out.Migrate(ctx))

	tx, err := db.BeginTx(ctx, nil)
	check(err)
	defer func() { _ = tx.Rollback() }()
	bound := out.BindSQL(tx)
	check(outbox.Enqueue(ctx, bound, "mail", publisher.Job[int]{Type: "reminder", Body: 7, Delay: time.Hour}))
	check(outbox.Emit(ctx, bound, publisher.Event[int]{Exchange: "shop", Key: "order.created", Body: 7}))
	check(tx.Commit())
}

func ExampleOutbox_PublishSQL() {
	db, err := sql.Open("pgx", os.Getenv("DATABASE_URL"))
	check(err)
	defer db.Close()
	out, err := outbox.New(outbox.Config{DB: db})
	check(err)
	fmt.Println(out.PublishSQL(context.Background(), db, "orders", message.NewMessage(watermill.NewUUID(), nil)))
	// Output: outbox: a *sql.DB is no transaction, so its messages would be sent whatever became of the other changes: begin one
}

// service stands for a program's own start-up.
func service() (context.Context, *pgxpool.Pool, *outbox.Outbox, *router.Router) {
	pool, err := pgxpool.New(context.Background(), os.Getenv("DATABASE_URL"))
	check(err)
	out, err := outbox.New(outbox.Config{Pool: pool})
	check(err)
	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}})
	check(err)
	return context.Background(), pool, out, r
}

func ExampleTx_WithOrderKey() {
	ctx, pool, out, r := service()
	opened, credited := message.NewMessage(watermill.NewUUID(), nil), message.NewMessage(watermill.NewUUID(), nil)
	apply := func(*message.Message) error { return nil }

	check(pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		return out.Bind(tx).WithOrderKey("account-7").Publish("ledger", opened, credited)
	}))

	// In the service that consumes them:
	check(r.Handle(router.Consumer{
		Queue: topology.Queue{Name: "ledger"},
		Order: &router.Order{Key: millrace.OrderKey},
	}, apply))
}

func ExampleConfig_watermill() {
	ctx, pool, _, _ := service()
	cfg := amqp.NewDurablePubSubConfig(os.Getenv("AMQP_URL"), amqp.GenerateQueueNameTopicNameWithSuffix("shop"))
	msg := message.NewMessage(watermill.NewUUID(), []byte(`{"id":7}`))

	out, err := outbox.New(outbox.Config{Pool: pool, Watermill: &cfg})
	check(err)
	check(out.Migrate(ctx))
	check(pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		return out.Bind(tx).Publish("orders", msg) // was pub.Publish
	}))

	sender, err := publisher.New(publisher.Config{Connection: millrace.Connection{URLs: []string{cfg.Connection.AmqpURI}}})
	check(err)
	defer sender.Close()
	check(out.Relay(ctx, sender)) // until ctx ends
}

func ExampleOutbox_Watch() {
	ctx, _, out, _ := service()
	go out.Watch(ctx) // in a process that runs no relay

	if status := out.Status(); status.ReadError == "" {
		log.Printf("%d messages wait, the oldest for %v", status.Backlog, status.OldestAge)
	}
}
