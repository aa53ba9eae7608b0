package publisher

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"sync"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/standin"
	"github.com/millrace-go/millrace/internal/telemetry"
)

// maxLanes bounds the channels and goroutines. Further exchanges share them.
const maxLanes = 32

// Publisher is a [message.Publisher] with one connection, which any number of
// goroutines may share. It must be closed.
type Publisher struct {
	config    Config
	links     link.Pool
	watchdogs []*watchdog // one for each link
	buffer    *buffer
	ladder    *ladder
	standIn   standIn // nil unless it takes the place of links

	telemetry    *telemetry.Telemetry
	report       report.Reporter
	hazards      report.Hazards
	stopWatching func()

	life      context.Context // of the goroutines in workers
	stop      context.CancelFunc
	workers   sync.WaitGroup
	declaring chan struct{} // holds a token while a declaration runs

	abortOnce sync.Once
	left      error // what closing cut short; set by abortOnce

	mu         sync.Mutex
	closing    bool // once set, workers gains no goroutine
	routes     []*route
	byExchange map[string]*route
}

var _ message.Publisher = (*Publisher)(nil)

// New starts connecting and returns at once. It fails only on a wrong config.
func New(config Config) (*Publisher, error) {
	config = config.withDefaults()
	if err := config.validate(); err != nil {
		return nil, err
	}
	p := &Publisher{config: config, declaring: make(chan struct{}, 1), byExchange: map[string]*route{}}
	p.life, p.stop = context.WithCancel(context.Background())
	p.telemetry = telemetry.New(config.Telemetry)
	p.report = report.Reporter{Logger: config.Logger, OnEvent: config.OnEvent, Telemetry: p.telemetry}
	if p.standIn, _ = standin.Of[standIn](config.Connection); p.standIn != nil {
		p.buffer, p.stopWatching = newBuffer(config.Buffer, p.links.Trouble), func() {}
		p.ladder = newLadder(p)
		return p, nil
	}
	p.links = link.OpenAll(config.Connection, "publisher", p.report)
	p.buffer = newBuffer(config.Buffer, p.links.Trouble)
	p.ladder = newLadder(p)
	p.ladder.relayFor(config.Exchange)
	p.stopWatching = sync.OnceFunc(p.telemetry.WatchBuffer(p.links[0].Name(), p.buffer.depth))
	for _, l := range p.links {
		w := &watchdog{p: p, link: l, channels: map[*channel]struct{}{}}
		p.watchdogs = append(p.watchdogs, w)
		p.workers.Go(func() { w.run(p.life) })
	}
	return p, nil
}

// Ready waits until the publisher is connected. It fails at once with
// [millrace.ErrAccessRefused] if the broker turns down the first connection,
// and waits for a broker that is down until ctx ends. Publishing need not wait for it.
func (p *Publisher) Ready(ctx context.Context) error {
	if p.standIn != nil {
		return nil
	}
	return linkError(p.links.Ready(ctx))
}

// State says whether messages can be sent now, or wait in the buffer.
func (p *Publisher) State() millrace.ConnectionState {
	if p.standIn != nil {
		return millrace.Connected
	}
	return p.links.State()
}

// Hazards returns what the publisher has found wrong with the broker, and is still so.
func (p *Publisher) Hazards() []millrace.Hazard { return p.hazards.All() }

func linkError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, link.ErrClosed):
		return ErrClosed
	default:
		return fmt.Errorf("publisher: %w", err)
	}
}

// spawn runs work in a goroutine that Shutdown waits for, unless that has begun.
func (p *Publisher) spawn(work func()) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closing {
		p.workers.Go(work)
	}
	return !p.closing
}

// routeFor always returns the same route for an exchange, or nil when closing.
func (p *Publisher) routeFor(exchange string) *route {
	p.mu.Lock()
	defer p.mu.Unlock()
	r, known := p.byExchange[exchange]
	shared := exchange != replyRoute && exchange != fastReplyRoute && exchange != riskyReplyRoute
	switch {
	case p.closing:
		return nil
	case known:
		return r
	case shared && len(p.routes) == maxLanes:
		return p.routes[crc32.ChecksumIEEE([]byte(exchange))%maxLanes]
	}
	r = &route{links: p.links}
	for _, w := range p.watchdogs {
		r.lanes = append(r.lanes, newLane(laneSetup{
			route: r, link: w.link, watchdog: w, buffer: p.buffer, workers: &p.workers, unconfirmed: exchange == fastReplyRoute,
		}))
	}
	for _, l := range r.lanes {
		p.workers.Go(func() { l.run(p.life) })
	}
	if p.byExchange[exchange] = r; shared {
		p.routes = append(p.routes, r)
	}
	return r
}
