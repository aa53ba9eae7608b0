package pg

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/url"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace/internal/errtype"
)

// OwnTx is a transaction from [DB.Begin].
type OwnTx struct {
	*Tx
	ctx              context.Context
	commit, rollback func() error
}

// Commit fails with the context's cause if that has ended.
func (tx *OwnTx) Commit() error {
	if tx.ctx.Err() != nil {
		return context.Cause(tx.ctx)
	}
	return withCause(tx.ctx, tx.commit())
}

// Rollback undoes what was not committed, and gives up the connection. It may be
// called more than once. It fails if the connection is broken.
func (tx *OwnTx) Rollback() error { return tx.rollback() }

func beginPgx(ctx context.Context, pool *pgxpool.Pool, options pgx.TxOptions) (*OwnTx, error) {
	pooled, err := pool.Acquire(ctx)
	if err != nil {
		return nil, withCause(ctx, err)
	}
	conn := pooled.Conn()
	begun, err := conn.BeginTx(ctx, options)
	if err != nil {
		pooled.Release()
		return nil, withCause(ctx, err)
	}
	tx, aborted := FromPgx(begun), make(chan struct{})
	tx.session.Store(sessionOf(conn))
	keep := context.AfterFunc(ctx, func() {
		defer close(aborted)
		tx.session.Load().abort()
		pooled.Hijack() // its user may never return it
	})
	return &OwnTx{
		Tx: tx, ctx: ctx,
		commit: func() error { return begun.Commit(ctx) },
		rollback: sync.OnceValue(func() error {
			err := context.Cause(ctx)
			if err == nil {
				err = begun.Rollback(ctx)
			}
			if keep() {
				pooled.Release()
				return err
			}
			go func() { // for at most cancelTimeout
				<-aborted
				_ = conn.Close(ctx)
			}()
			return err
		}),
	}, nil
}

func beginSQL(ctx context.Context, db *sql.DB, options Options) (*OwnTx, error) {
	// When a transaction's context ends, database/sql waits for the running statement
	// and then hands the connection to someone else. So that context ends only after
	// the abort. lib/pq, whose connection is out of reach, aborts when it does.
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	tx := &Tx{own: true}
	keep := sync.OnceValue(context.AfterFunc(ctx, func() {
		tx.session.Load().abort()
		end()
	}))
	begun, err := await(ctx, func() (SQLTx, error) { return options.BeginSQL(life, &options.SQL) })
	if err != nil {
		keep()
		end()
		return nil, withCause(ctx, afterFailedBegin(ctx, db, err))
	}
	tx.SQL = begun
	// From the start of a commit or a rollback, the connection may be another's at any moment.
	finish := func(do func() error) error {
		if ctx.Err() != nil || !keep() {
			return context.Cause(ctx)
		}
		defer end()
		_, err := await(ctx, func() (none struct{}, _ error) { return none, do() })
		return err
	}
	return &OwnTx{
		Tx: tx, ctx: ctx,
		commit:   func() error { return finish(begun.Commit) },
		rollback: sync.OnceValue(func() error { return finish(begun.Rollback) }),
	}, nil
}

// afterFailedBegin deals with what is peculiar to lib/pq.
func afterFailedBegin(ctx context.Context, db *sql.DB, err error) error {
	if e, ok := errtype.As[*url.Error](err); ok && e.Op == "parse" { // it quotes the password
		return errors.New("the database's URL cannot be parsed: percent-encode its password")
	}
	// A standby refuses its BEGIN READ WRITE. The pool hands out the connection that
	// came back last; a new one in its place may reach the primary.
	if State(err) == "0A000" {
		if conn, err := db.Conn(ctx); err == nil {
			_ = conn.Raw(func(any) error { return driver.ErrBadConn })
		}
	}
	return err
}

// await returns when ctx ends, which lib/pq does not while the server is silent. The
// call that is left behind then ends with its connection.
func await[T any](ctx context.Context, call func() (T, error)) (result T, _ error) {
	var (
		got      T
		err      error
		panicked any
	)
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() { panicked = recover() }()
		got, err = call()
	}()
	select {
	case <-done:
		if panicked != nil {
			panic(panicked)
		}
		return got, err
	case <-ctx.Done():
		return result, context.Cause(ctx)
	}
}

// withCause says why, where a driver says only that a transaction is over.
func withCause(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if cause := context.Cause(ctx); cause != nil && !errors.Is(err, cause) {
		return fmt.Errorf("%w: %w", cause, err)
	}
	return err
}
