package outbox_test

import (
	"context"
	"log"
	"os"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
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
