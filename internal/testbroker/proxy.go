package testbroker

import (
	"context"
	"net"
	"sync"
	"testing"
	"time"
)

// Proxy stands between clients and a node, and breaks their links on request.
// It affects only the clients that dial it, so it suits the shared node.
type Proxy struct {
	t       testing.TB
	port    port
	broker  string
	faults  faults
	running sync.WaitGroup

	mu       sync.Mutex
	listener *net.TCPListener // nil while down
	links    context.Context  // of the present ones
	cut      context.CancelFunc
}

// Proxy starts a proxy to the node, which ends with the test.
func (n *Node) Proxy(t testing.TB) *Proxy {
	t.Helper()
	listen, err := reservePort()
	must(t, err)
	p := &Proxy{t: t, port: listen, broker: n.Addr(), faults: faults{changed: make(chan struct{})}}
	p.links, p.cut = context.WithCancel(context.Background())
	t.Cleanup(func() {
		p.Down()
		p.running.Wait()
		listen.release()
	})
	p.Up()
	return p
}

func (p *Proxy) accept(listener *net.TCPListener) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		p.mu.Lock()
		link, up := p.links, p.listener == listener
		p.mu.Unlock()
		p.running.Go(func() {
			defer client.Close()
			if up {
				p.serve(link, client)
			}
		})
	}
}

func (p *Proxy) serve(link context.Context, client net.Conn) {
	broker, err := new(net.Dialer).DialContext(link, "tcp4", p.broker)
	if err != nil {
		return
	}
	defer context.AfterFunc(link, func() { _, _ = client.Close(), broker.Close() })()
	var requests sync.WaitGroup
	requests.Go(func() { p.faults.carry(link, client, broker, false) })
	p.faults.carry(link, broker, client, true)
	requests.Wait()
}

// Addr returns the proxy's host and port.
func (p *Proxy) Addr() string { return p.port.addr() }

// URL is [Node.URL] by way of the proxy.
func (p *Proxy) URL() string { return guestURL("amqp", p.Addr()) }

// Cut drops the present links, with whatever they hold. New ones are accepted.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut()
	p.links, p.cut = context.WithCancel(context.Background())
}

// Down drops the present links and refuses new ones, until [Proxy.Up].
func (p *Proxy) Down() {
	p.mu.Lock()
	if p.listener != nil {
		_ = stopListening(p.listener)
		p.listener = nil
	}
	p.mu.Unlock()
	p.Cut()
}

// Up accepts links again, on the same port.
func (p *Proxy) Up() {
	p.t.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.listener != nil {
		return
	}
	listener, err := p.port.listen()
	if err != nil {
		p.t.Errorf("testbroker: start the proxy: %v", err)
		return
	}
	p.listener = listener
	p.running.Go(func() { p.accept(listener) })
}

// Silence keeps links open, new ones too, but lets nothing pass, not even a
// close. What was sent is held until [Proxy.Restore], or lost in a [Proxy.Cut].
func (p *Proxy) Silence() {
	p.faults.update(func(c *conditions) { c.holdRequests, c.holdReplies = true, true })
}

// SilenceReplies is [Proxy.Silence] for the broker's side only: a message
// arrives, and its confirm does not.
func (p *Proxy) SilenceReplies() {
	p.faults.update(func(c *conditions) { c.holdReplies = true })
}

// CutAfter drops each new link once the broker has sent it that many bytes.
// Anything up to 400 falls within the handshake.
func (p *Proxy) CutAfter(bytes int) {
	p.faults.update(func(c *conditions) { c.limited, c.limit = true, bytes })
}

// Latency delays all traffic by d in each direction.
func (p *Proxy) Latency(d time.Duration) {
	p.faults.update(func(c *conditions) { c.latency = d })
}

// Restore ends silence, latency and [Proxy.CutAfter].
func (p *Proxy) Restore() {
	p.faults.update(func(c *conditions) { *c = conditions{} })
}
