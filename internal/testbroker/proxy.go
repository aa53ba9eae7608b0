package testbroker

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/Shopify/toxiproxy/v2"
	"github.com/rs/zerolog"
)

// Proxy stands between clients and a node, and breaks their links on request.
// It affects only the clients that dial it, so it suits the shared node.
type Proxy struct {
	t      testing.TB
	port   port
	server *toxiproxy.Proxy
	faults *faults
}

// Proxy starts a proxy to the node, which ends with the test.
func (n *Node) Proxy(t testing.TB) *Proxy {
	t.Helper()
	listen, err := reservePort()
	must(t, err)
	api := toxiproxy.NewServer(toxiproxy.NewMetricsContainer(nil), zerolog.Nop())
	p := &Proxy{
		t:      t,
		port:   listen,
		server: toxiproxy.NewProxy(api, n.name, listen.addr(), n.Addr()),
		faults: newFaults(),
	}
	t.Cleanup(func() {
		p.Down()
		listen.release()
	})
	for _, direction := range []string{"upstream", "downstream"} {
		spec := fmt.Sprintf(`{"type": %q, "stream": %q}`, toxicType, direction)
		added, err := p.server.Toxics.AddToxicJson(strings.NewReader(spec))
		must(t, err)
		added.Toxic = &toxic{faults: p.faults, fromBroker: direction == "downstream"}
	}
	p.Up()
	return p
}

// Addr returns the proxy's host and port.
func (p *Proxy) Addr() string { return p.port.addr() }

// URL is [Node.URL] by way of the proxy.
func (p *Proxy) URL() string { return guestURL("amqp", p.Addr()) }

// Cut drops the present links, with whatever they hold. New ones are accepted.
func (p *Proxy) Cut() { p.faults.cut() }

// Down drops the present links and refuses new ones, until [Proxy.Up].
func (p *Proxy) Down() {
	p.faults.update(func(c *conditions) { c.down = true })
	p.server.Stop()
	p.faults.cut()
}

// Up accepts links again, on the same port.
func (p *Proxy) Up() {
	p.t.Helper()
	p.faults.update(func(c *conditions) { c.down = false })
	if err := p.server.Start(); err != nil && !errors.Is(err, toxiproxy.ErrProxyAlreadyStarted) {
		p.t.Errorf("testbroker: start the proxy: %v", err)
	}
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
	p.faults.update(func(c *conditions) { *c = conditions{down: c.down} })
}
