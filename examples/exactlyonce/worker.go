package main

import (
	"context"
	"encoding/json"
	"errors"
	"os"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// work is all that a service needs. It runs until it is killed.
func work(queue string) error {
	ctx := context.Background()
	db, err := connect(ctx, queue)
	if err != nil {
		return err
	}
	in, err := inbox.New(inbox.Config{Pool: db, Logger: quiet})
	if err != nil {
		return err
	}
	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}, Logger: quiet})
	if err != nil {
		return err
	}

	handle := in.Handler("refunds", apply)
	if *noInbox {
		handle = func(msg *message.Message) error {
			return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return apply(msg, tx) })
		}
	}
	if err := errors.Join(in.Migrate(ctx), r.Handle(router.Consumer{Queue: topology.Queue{Name: queue}, Workers: 4}, handle)); err != nil {
		return err
	}
	return r.Run(ctx)
}

func apply(msg *message.Message, tx pgx.Tx) error {
	var r refund
	if err := json.Unmarshal(msg.Payload, &r); err != nil {
		return millrace.Malformed(err)
	}
	if _, err := tx.Exec(msg.Context(), "UPDATE balances SET cents = cents + $1 WHERE account = $2", r.Cents, r.Account); err != nil {
		return err
	}
	_, err := tx.Exec(msg.Context(), "INSERT INTO applied VALUES ($1)", r.ID)
	return err
}
