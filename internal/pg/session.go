package pg

import (
	"context"
	"net"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/millrace-go/millrace/internal/backoff"
)

const (
	// cancelTimeout is how long a connection stays open for its cancel request.
	cancelTimeout = 2 * time.Second
	// The request itself waits longer, since PgBouncer 1.18 can crash if its sender hangs up.
	cancelPatience = 15 * time.Second
)

// session is a pgx connection, for another goroutine than its user's. That may
// read its config, send a cancel request and touch its socket.
type session struct {
	conn   *pgx.Conn
	socket net.Conn
}

func sessionOf(conn *pgx.Conn) *session { return &session{conn, conn.PgConn().Conn()} }

// abort cancels before it closes: a server notices a closed socket only between
// statements, and a pooler forgets where a closed client's cancel request should go.
func (s *session) abort() {
	if s == nil {
		return
	}
	_ = s.socket.SetDeadline(time.Now()) // no statement may start after the cancel
	ctx, cancel := context.WithTimeout(context.Background(), cancelPatience)
	go func() {
		defer cancel()
		_ = s.conn.PgConn().CancelRequest(ctx)
	}()
	backoff.Sleep(ctx, cancelTimeout)
	_ = s.socket.Close()
}

// CloseIdle closes a pgx connection on which no statement runs, so that the end of
// the transaction's context sends no cancel request.
func (tx *OwnTx) CloseIdle() {
	if s := tx.session.Swap(nil); s != nil {
		_ = s.socket.Close()
	}
}

// IsCutOff reports whether the host that tx is connected to gives no answer before
// ctx ends. It needs no connection of the pool, and may be called while tx is in
// use. It reports false if the driver is not pgx.
func (tx *Tx) IsCutOff(ctx context.Context) bool {
	s := tx.session.Load()
	if s == nil {
		return false
	}
	config, remote := s.conn.Config(), s.socket.RemoteAddr()
	network, address := remote.Network(), remote.String()
	if network == "unix" { // the server's name for it may be relative
		network, address = pgconn.NetworkAddress(config.Host, config.Port)
	}
	probe, err := config.DialFunc(ctx, network, address)
	if err != nil {
		return true
	}
	defer probe.Close()
	defer context.AfterFunc(ctx, func() { _ = probe.Close() })()
	// Servers and poolers answer this before any login.
	request, _ := (&pgproto3.GSSEncRequest{}).Encode(nil)
	if _, err = probe.Write(request); err == nil {
		_, err = probe.Read(request)
	}
	return err != nil && ctx.Err() != nil
}
