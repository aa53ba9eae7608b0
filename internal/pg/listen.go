package pg

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// listenCheck is how often a listener makes sure of its connection, and how long it
// gives the server to answer.
const listenCheck = 30 * time.Second

// ErrCannotListen is for a driver other than pgx, and for a pooler.
var ErrCannotListen = errors.New("the connection cannot listen")

// Listen calls ready once it listens, and notified for each notification on the channel,
// until ctx ends or the connection fails. That connection is made like the pool's, but
// is not one of them, so that the smallest pool has no fewer for its users.
func (db DB) Listen(ctx context.Context, channel string, ready func(), notified func(payload string)) error {
	setup, cancel := context.WithTimeout(ctx, listenCheck)
	defer cancel()
	config, err := db.directConfig(setup)
	if err != nil {
		return err
	}
	config.OnNotification = func(_ *pgconn.PgConn, n *pgconn.Notification) { notified(n.Payload) }
	conn, err := pgconn.ConnectConfig(setup, config)
	if err != nil {
		return err
	}
	defer func() {
		goodbye, cancel := context.WithTimeout(context.WithoutCancel(ctx), cancelTimeout)
		defer cancel()
		_ = conn.Close(goodbye) // the socket is closed whatever it says
	}()
	if err := checkDirect(setup, conn); err != nil { // the config may name several hosts
		return err
	}
	if err := conn.Exec(setup, "LISTEN "+pgx.Identifier{channel}.Sanitize()).Close(); err != nil {
		return err
	}
	for ready(); err == nil; {
		err = awaitNotification(ctx, conn)
	}
	return err
}

func awaitNotification(ctx context.Context, conn *pgconn.PgConn) error {
	quiet, cancel := context.WithTimeout(ctx, listenCheck)
	defer cancel()
	if err := conn.WaitForNotification(quiet); err == nil || quiet.Err() == nil || ctx.Err() != nil {
		return err
	}
	ping, cancel := context.WithTimeout(ctx, listenCheck)
	defer cancel()
	return conn.Ping(ping)
}

// directConfig copies that of a pooled connection, which has any password that a hook set.
func (db DB) directConfig(ctx context.Context) (config *pgconn.Config, _ error) {
	read := func(conn *pgx.Conn) error {
		config = &conn.Config().Config
		return checkDirect(ctx, conn.PgConn())
	}
	if db.Pool != nil {
		pooled, err := db.Pool.Acquire(ctx)
		if err != nil {
			return nil, err
		}
		defer pooled.Release()
		err = read(pooled.Conn())
		return config, err
	}
	pooled, err := db.SQL.Conn(ctx)
	if err != nil {
		return nil, err
	}
	defer pooled.Close()
	err = pooled.Raw(func(conn any) error {
		if stdlib, ok := conn.(interface{ Conn() *pgx.Conn }); ok {
			return read(stdlib.Conn())
		}
		return fmt.Errorf("%w: its driver is not pgx v5", ErrCannotListen)
	})
	return config, err
}

// checkDirect knows a pooler by the process id that it makes up for each client. There,
// LISTEN would stay on a server connection that others get.
func checkDirect(ctx context.Context, conn *pgconn.PgConn) error {
	results, err := conn.Exec(ctx, "SELECT pg_backend_pid()").ReadAll()
	if err != nil {
		return err
	}
	if len(results) != 1 || len(results[0].Rows) != 1 || string(results[0].Rows[0][0]) != strconv.FormatUint(uint64(conn.PID()), 10) {
		return fmt.Errorf("%w: it goes through a pooler", ErrCannotListen)
	}
	return nil
}
