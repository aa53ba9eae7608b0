package testdb

import (
	"context"
	"io"
	"net"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/millrace-go/millrace/internal/testrig"
)

// Proxy stands before a database, and can become a black hole.
type Proxy struct {
	URL string

	silent atomic.Bool
}

// NewProxy starts a proxy to the database at a URL, which ends with the test.
func NewProxy(t testing.TB, database string) *Proxy {
	t.Helper()
	address, err := url.Parse(database)
	testrig.Must(t, err)
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp4", "127.0.0.1:0")
	testrig.Must(t, err)
	server := address.Host
	address.Host = listener.Addr().String()
	p := &Proxy{URL: address.String()}

	var running sync.WaitGroup
	running.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			running.Go(func() { p.serve(t.Context(), client, server) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		running.Wait()
	})
	return p
}

// Silence turns the black hole on or off. A link that is used while it is on carries
// nothing ever again, not even a close, as when the server has moved to another host.
func (p *Proxy) Silence(on bool) { p.silent.Store(on) }

func (p *Proxy) serve(ctx context.Context, client net.Conn, address string) {
	defer client.Close()
	server, err := new(net.Dialer).DialContext(ctx, "tcp4", address)
	if err != nil {
		return
	}
	defer context.AfterFunc(ctx, func() { _, _ = client.Close(), server.Close() })()
	var lost atomic.Bool
	carry := func(to, from net.Conn) {
		isLost := func() bool { lost.CompareAndSwap(false, p.silent.Load()); return lost.Load() }
		if _, _ = io.Copy(unless{isLost, to}, from); isLost() {
			<-ctx.Done()
		}
		_ = to.Close()
	}
	var requests sync.WaitGroup
	requests.Go(func() { carry(server, client) })
	carry(client, server)
	requests.Wait()
}

type unless struct {
	lost func() bool
	to   io.Writer
}

func (w unless) Write(p []byte) (int, error) {
	if w.lost() {
		return len(p), nil
	}
	return w.to.Write(p)
}
