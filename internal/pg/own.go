package pg

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// cancelTimeout bounds the delivery of a cancel request.
const cancelTimeout = 2 * time.Second

// OwnTx is a transaction from [DB.Begin].
type OwnTx struct {
	*Tx
	commit, rollback func() error
}

// Commit fails with the context's cause if that has ended.
func (tx *OwnTx) Commit() error { return tx.commit() }

// Rollback undoes what was not committed, and gives up the connection. It may be
// called more than once. It fails if the connection is broken.
func (tx *OwnTx) Rollback() error { return tx.rollback() }

func beginPgx(ctx context.Context, pool *pgxpool.Pool, options pgx.TxOptions) (*OwnTx, error) {
	pooled, err := pool.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	conn := pooled.Conn()
	tx, err := conn.BeginTx(ctx, options)
	if err != nil {
		pooled.Release()
		return nil, err
	}
	session := sessionOf(conn)
	keep := afterFunc(ctx, func() {
		session.abort()
		pooled.Hijack() // its user may never return it
	})
	return &OwnTx{
		Tx:     FromPgx(tx),
		commit: func() error { return commit(ctx, func() error { return tx.Commit(ctx) }) },
		rollback: sync.OnceValue(func() error {
			err := context.Cause(ctx)
			if err == nil {
				err = tx.Rollback(ctx)
			}
			if keep() {
				pooled.Release()
			} else {
				_ = conn.Close(ctx)
			}
			return err
		}),
	}, nil
}

func beginSQL(ctx context.Context, options Options) (*OwnTx, error) {
	// When a transaction's context ends, database/sql waits for the running statement
	// and then hands the connection to someone else. So that context ends only after
	// the abort. lib/pq, whose connection is out of reach, aborts when it does.
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	tx := &Tx{}
	keep := afterFunc(ctx, func() {
		tx.session.Load().abort()
		end()
	})
	var err error
	if tx.SQL, err = options.BeginSQL(life, &options.SQL); err != nil {
		keep()
		end()
		return nil, withCause(ctx, err)
	}
	// From the start of a commit or a rollback, the connection may be another's at any moment.
	finish := func(do func() error) error {
		if !keep() {
			return context.Cause(ctx)
		}
		defer end()
		defer context.AfterFunc(ctx, end)()
		return do()
	}
	return &OwnTx{
		Tx:       tx,
		commit:   func() error { return commit(ctx, func() error { return finish(tx.SQL.Commit) }) },
		rollback: sync.OnceValue(func() error { return finish(tx.SQL.Rollback) }),
	}, nil
}

func commit(ctx context.Context, do func() error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return withCause(ctx, do())
}

// withCause says why, where a driver says only that a transaction is over.
func withCause(ctx context.Context, err error) error {
	if cause := context.Cause(ctx); err != nil && cause != nil && !errors.Is(err, cause) {
		return fmt.Errorf("%w: %w", cause, err)
	}
	return err
}

// afterFunc runs f when ctx ends. stop reports whether it prevented that, and
// otherwise waits for f.
func afterFunc(ctx context.Context, f func()) (stop func() bool) {
	done := make(chan struct{})
	prevent := context.AfterFunc(ctx, func() {
		defer close(done)
		f()
	})
	return sync.OnceValue(func() bool {
		prevented := prevent()
		if !prevented {
			<-done
		}
		return prevented
	})
}

// session holds the parts of a pgx connection that another goroutine may touch.
type session struct {
	conn   *pgconn.PgConn
	socket net.Conn
}

func sessionOf(conn *pgx.Conn) *session {
	return &session{conn.PgConn(), conn.PgConn().Conn()}
}

// abort cancels first: a server notices a closed socket only between statements,
// and a pooler forgets where a closed client's cancel request should go.
func (s *session) abort() {
	if s == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), cancelTimeout)
	defer cancel()
	_ = s.conn.CancelRequest(ctx)
	_ = s.socket.Close()
}
