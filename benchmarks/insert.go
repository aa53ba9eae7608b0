package main

import (
	"context"
	"errors"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

const (
	insertBatch   = 100
	insertColumns = "id text PRIMARY KEY, body bytea NOT NULL"
)

// inserter registers a handler that puts each message in a row of table. It runs each
// statement through store, with the messages that the statement is for.
type inserter func(r *router.Router, c router.Consumer, table string, store store) error

type store func(ctx context.Context, msgs []*message.Message, sql string, args ...any) error

// insert times from the start of the first statement to the commit of the last.
func (b *bench) insert(n int, register inserter) trial {
	return func(ctx context.Context) (sample, error) {
		ctx, fail := context.WithCancelCause(ctx)
		defer fail(nil)
		w := &stopwatch{n: b.count(n)}
		err := b.database.WithTable(ctx, insertColumns, w.n, func(table string) error {
			consume := func(ctx context.Context, queue topology.Queue, stored func(id string) error) error {
				return b.route(ctx, queue, func(r *router.Router, c router.Consumer) error {
					return register(r, c, table, func(ctx context.Context, msgs []*message.Message, sql string, args ...any) error {
						w.begin()
						_, err := b.database.Exec(ctx, sql, args...)
						for i := 0; i < len(msgs) && err == nil; i++ {
							err = stored(msgs[i].UUID)
						}
						if err != nil {
							fail(err) // else the run would measure retries
						}
						return err
					})
				})
			}
			return b.consumeAll(ctx, w.n, consume, func(int) error { w.finish(); return nil })
		})
		if err != nil {
			return nil, errors.Join(err, context.Cause(ctx))
		}
		return w.end.since(w.start, w.n), nil
	}
}

// singly makes one prepared statement, and so one round trip and one commit, for each message.
func singly(workers int) inserter {
	return func(r *router.Router, c router.Consumer, table string, store store) error {
		sql := "INSERT INTO " + table + " VALUES ($1, $2) ON CONFLICT DO NOTHING"
		c.Workers = workers
		return r.Handle(c, func(msg *message.Message) error {
			return store(msg.Context(), []*message.Message{msg}, sql, msg.UUID, []byte(msg.Payload))
		})
	}
}

// inBatches makes one for each batch, and runs so many at a time.
func inBatches(batches int) inserter {
	return func(r *router.Router, c router.Consumer, table string, store store) error {
		sql := "INSERT INTO " + table + " SELECT * FROM unnest($1::text[], $2::bytea[]) ON CONFLICT DO NOTHING"
		c.Workers = batches * insertBatch
		return r.HandleBatch(c, router.Batch{Size: insertBatch}, func(ctx context.Context, msgs []*message.Message) error {
			ids, bodies := make([]string, len(msgs)), make([][]byte, len(msgs))
			for i, msg := range msgs {
				ids[i], bodies[i] = msg.UUID, msg.Payload
			}
			return store(ctx, msgs, sql, ids, bodies)
		})
	}
}
