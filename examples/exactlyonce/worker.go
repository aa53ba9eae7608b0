package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"os"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

const handlers = 4 // that run at once in each process

// work is all that a service needs. It runs until it is killed.
func work(queue string) error {
	ctx := context.Background()
	db, err := connect(ctx, queue)
	if err != nil {
		return err
	}
	config := inbox.Config{Pool: db, Logger: quiet}
	if *useSQL {
		config = inbox.Config{DB: stdlib.OpenDB(*db.Config().ConnConfig), Logger: quiet}
		config.DB.SetMaxIdleConns(handlers)
	}
	in, err := inbox.New(config)
	if err != nil {
		return err
	}
	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}, Logger: quiet})
	if err != nil {
		return err
	}

	var handle message.NoPublishHandlerFunc
	switch {
	case *useSQL:
		handle = in.SQLHandler("refunds", func(msg *message.Message, tx *sql.Tx) error { return apply(msg, tx.ExecContext) })
	case *noInbox:
		handle = func(msg *message.Message) error {
			return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return apply(msg, tx.Exec) })
		}
	default:
		handle = in.Handler("refunds", func(msg *message.Message, tx pgx.Tx) error { return apply(msg, tx.Exec) })
	}
	if err := errors.Join(in.Migrate(ctx), r.Handle(router.Consumer{Queue: topology.Queue{Name: queue}, Workers: handlers}, handle)); err != nil {
		return err
	}
	return r.Run(ctx)
}

// apply takes the Exec of either kind of transaction.
func apply[Result any](msg *message.Message, exec func(context.Context, string, ...any) (Result, error)) error {
	var r refund
	if err := json.Unmarshal(msg.Payload, &r); err != nil {
		return millrace.Malformed(err)
	}
	if _, err := exec(msg.Context(), "UPDATE balances SET cents = cents + $1 WHERE account = $2", r.Cents, r.Account); err != nil {
		return err
	}
	_, err := exec(msg.Context(), "INSERT INTO applied VALUES ($1)", r.ID)
	return err
}
