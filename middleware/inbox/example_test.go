package inbox_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"os"

	"github.com/ThreeDotsLabs/watermill/components/cqrs"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware/inbox"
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
	in, err := inbox.New(inbox.Config{Pool: pool})
	check(err)
	check(in.Migrate(ctx))
	go in.AutoPrune(ctx)

	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}})
	check(err)
	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "visits"}}, in.Handler("count", func(msg *message.Message, tx pgx.Tx) error {
		_, err := tx.Exec(msg.Context(), "UPDATE pages SET visits = visits + 1 WHERE path = $1", string(msg.Payload))
		return err
	})))
	check(r.Run(ctx))
}

func ExampleIdempotent() {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	check(err)
	defer pool.Close()
	in, err := inbox.New(inbox.Config{Pool: pool})
	check(err)

	check(pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		number, err := inbox.Idempotent(ctx, in, tx, "invoice:order-7", func() (number int, err error) {
			err = tx.QueryRow(ctx, "INSERT INTO invoices (order_id) VALUES (7) RETURNING number").Scan(&number)
			return number, err
		})
		fmt.Println("invoice", number) // the same, however often this runs
		return err
	}))
}

func ExampleInbox_SQLHandler() {
	db, err := sql.Open("pgx", os.Getenv("DATABASE_URL"))
	check(err)
	defer db.Close()
	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}})
	check(err)

	in, err := inbox.New(inbox.Config{DB: db})
	check(err)
	count := in.SQLHandler("count", func(msg *message.Message, tx *sql.Tx) error {
		_, err := tx.ExecContext(msg.Context(), "UPDATE pages SET visits = visits + 1 WHERE path = $1", string(msg.Payload))
		return err
	})

	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "visits"}}, count))
	check(in.Migrate(context.Background()))
	check(r.Run(context.Background()))
}

// With sqlx, begin is db.BeginTxx and the handler takes a *sqlx.Tx.
func ExampleHandlerWith() {
	db, err := sql.Open("pgx", os.Getenv("DATABASE_URL"))
	check(err)
	defer db.Close()
	in, err := inbox.New(inbox.Config{DB: db})
	check(err)

	type shopTx struct{ *sql.Tx }
	begin := func(ctx context.Context, options *sql.TxOptions) (shopTx, error) {
		tx, err := db.BeginTx(ctx, options)
		return shopTx{tx}, err
	}
	count := inbox.HandlerWith(in, "count", begin, func(msg *message.Message, tx shopTx) error {
		_, err := tx.ExecContext(msg.Context(), "UPDATE pages SET visits = visits + 1")
		return err
	})
	check(count(message.NewMessage("visit-1", nil)))
}

func ExampleIdempotentSQL() {
	db, err := sql.Open("pgx", os.Getenv("DATABASE_URL"))
	check(err)
	defer db.Close()
	in, err := inbox.New(inbox.Config{DB: db})
	check(err)

	bill := in.SQLHandler("bill", func(msg *message.Message, tx *sql.Tx) error {
		number, err := inbox.IdempotentSQL(msg.Context(), in, tx, "invoice:order-7", func() (number int, err error) {
			err = tx.QueryRowContext(msg.Context(), "INSERT INTO invoices (order_id) VALUES (7) RETURNING number").Scan(&number)
			return number, err
		})
		fmt.Println("invoice", number) // the same for every message about that order
		return err
	})
	check(bill(message.NewMessage("paid-1", nil)))
}

type Visit struct{ Path string }

func countVisit(ctx context.Context, visit *Visit) error {
	_, err := inbox.Tx[pgx.Tx](ctx).Exec(ctx, "UPDATE pages SET visits = visits + 1 WHERE path = $1", visit.Path)
	return err
}

func ExampleInbox_Wrap() {
	pool, err := pgxpool.New(context.Background(), os.Getenv("DATABASE_URL"))
	check(err)
	defer pool.Close()
	in, err := inbox.New(inbox.Config{Pool: pool})
	check(err)
	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}})
	check(err)

	count := in.Wrap("count", router.Typed(func(msg *message.Message, visit Visit) error {
		tx := inbox.Tx[pgx.Tx](msg.Context())
		_, err := tx.Exec(msg.Context(), "UPDATE pages SET visits = visits + 1 WHERE path = $1", visit.Path)
		return err
	}))
	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "visits"}}, count))
	check(r.HandleJobs(router.Consumer{Queue: topology.Queue{Name: "jobs"}}, router.JobType{Type: "count", Handler: count}))

	check(r.Run(context.Background()))
}

func withInbox(in *inbox.Inbox, config *cqrs.EventProcessorConfig) {
	config.OnHandle = func(p cqrs.EventProcessorOnHandleParams) error {
		return in.Wrap(p.Handler.HandlerName(), func(msg *message.Message) error {
			return p.Handler.Handle(msg.Context(), p.Event)
		})(p.Message)
	}
}

// Each handler of a cqrs processor finds its transaction in its context.
func ExampleTx() {
	var ( // the service's own
		in     *inbox.Inbox
		r      *message.Router
		config cqrs.EventProcessorConfig
	)
	withInbox(in, &config)
	processor, err := cqrs.NewEventProcessorWithConfig(r, config)
	check(err)
	check(processor.AddHandlers(cqrs.NewEventHandler("count", countVisit))) // which calls inbox.Tx[pgx.Tx](ctx)
}
