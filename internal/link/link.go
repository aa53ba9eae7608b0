// Package link keeps one connection to a broker open. It is the only layer
// that reconnects: its users ask for the current connection, use it until it
// fails, and ask again.
package link

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/report"
)

// ErrClosed is what a closed link answers.
var ErrClosed = errors.New("millrace: the connection was closed")

var errConnecting = errors.New("not connected to the broker yet")

// steady is how long a connection must last for its loss to be a new outage,
// with a first attempt at once, rather than one more failure of the last.
const steady = time.Second

// Link is a connection that comes back. One goroutine, run, owns its state:
//
//	connecting <-> connected (blocked or not)
//	     \            /
//	      ended: by Close, or by a refusal before the first connection
type Link struct {
	Shard string // its name, if it is one

	settings settings
	events   events
	stop     context.CancelFunc
	done     chan struct{}
	lostAt   time.Time // run's own

	mu         sync.Mutex
	state      state
	changedAt  time.Time
	blockedFor time.Duration // before changedAt
	changed    chan struct{} // closed and replaced whenever state is
}

type state struct {
	conn    *Conn
	blocked string // the broker's reason
	failure error  // why there is no conn
	ended   bool
}

// Open starts connecting and returns at once. The settings must be valid. The
// role tells a program's connections apart.
func Open(c millrace.Connection, role string, r report.Reporter) *Link {
	ctx, stop := context.WithCancel(context.Background())
	l := &Link{
		Shard: r.Shard, settings: newSettings(c, role), events: startEvents(r), stop: stop, done: make(chan struct{}),
		state: state{failure: errConnecting}, changed: make(chan struct{}),
	}
	stopWatching := r.Telemetry.WatchConnection(l.Name(), l.measure)
	go func() {
		defer close(l.done)
		defer stopWatching()
		l.run(ctx)
	}()
	return l
}

// Conn waits for a live connection.
func (l *Link) Conn(ctx context.Context) (*Conn, error) { return l.wait(ctx, false) }

// Writable waits for a live connection that the broker has not blocked.
func (l *Link) Writable(ctx context.Context) (*Conn, error) { return l.wait(ctx, true) }

func (l *Link) wait(ctx context.Context, unblocked bool) (*Conn, error) {
	for {
		s, changed := l.snapshot()
		switch {
		case s.ended:
			return nil, s.failure
		case s.conn != nil && !s.conn.IsClosed() && (!unblocked || s.blocked == ""):
			return s.conn, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, withCause(context.Cause(ctx), l.Trouble())
		}
	}
}

// Current returns the live connection, or nil.
func (l *Link) Current() *Conn {
	if s, _ := l.snapshot(); s.conn != nil && !s.conn.IsClosed() {
		return s.conn
	}
	return nil
}

// Address is the host and port of the node in use, or else of the first.
func (l *Link) Address() string {
	if s, _ := l.snapshot(); s.conn != nil {
		return s.conn.Address
	}
	uri, _ := amqp.ParseURI(l.settings.URLs[0]) // validated
	return addressOf(uri)
}

// Tried waits for the first round of attempts to connect, and says why it failed, if so.
func (l *Link) Tried() error {
	for {
		s, changed := l.snapshot()
		if !errors.Is(s.failure, errConnecting) {
			return s.failure
		}
		<-changed
	}
}

// Connecting reports whether the first round of attempts to connect has yet to end.
func (l *Link) Connecting() bool { return errors.Is(l.Trouble(), errConnecting) }

// Trouble says why the link cannot publish now, or is nil.
func (l *Link) Trouble() error {
	s, _ := l.snapshot()
	if s.blocked != "" {
		return blockedError(s.blocked)
	}
	return s.failure
}

// Blocked reports whether the broker has stopped reading publishes.
func (l *Link) Blocked() bool {
	s, _ := l.snapshot()
	return s.blocked != ""
}

// Name ends in the link's role.
func (l *Link) Name() string { return l.settings.name }

// State says whether the link can be used now.
func (l *Link) State() millrace.ConnectionState {
	state, _ := l.measure()
	return state
}

func (l *Link) measure() (now millrace.ConnectionState, blocked time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.state.conn == nil:
		return millrace.Disconnected, l.blockedFor
	case l.state.blocked != "":
		return millrace.Blocked, l.blockedFor + time.Since(l.changedAt)
	default:
		return millrace.Connected, l.blockedFor
	}
}

// Close ends the link, politely if the broker answers within a second. It
// releases every call that is stuck on the connection.
func (l *Link) Close() {
	l.stop()
	<-l.done
	l.events.wait()
}

func (l *Link) snapshot() (state, <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state, l.changed
}

func (l *Link) set(s state) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.state.blocked != "" {
		l.blockedFor += time.Since(l.changedAt)
	}
	l.state, l.changedAt = s, time.Now()
	close(l.changed)
	l.changed = make(chan struct{})
}

func (l *Link) run(ctx context.Context) {
	defer l.events.end()
	everConnected := false
	for failures := 0; ctx.Err() == nil; {
		began := time.Now()
		conn, err := l.settings.dialAny(ctx)
		switch {
		case err == nil:
			everConnected = true
			began = time.Now()
			l.watch(ctx, conn)
			if time.Since(began) > steady {
				failures = 0
				continue
			}
		case ctx.Err() != nil:
		case !everConnected && isFatal(err):
			l.set(state{failure: err, ended: true})
			l.emit(millrace.EventConnectFailed, "", err)
			return
		default:
			l.set(state{failure: err})
			l.emit(millrace.EventConnectFailed, "", err)
		}
		failures++
		backoff.Sleep(ctx, l.settings.delay(failures)-time.Since(began))
	}
	l.set(state{failure: ErrClosed, ended: true})
}

// watch publishes conn and returns when it is gone.
func (l *Link) watch(ctx context.Context, conn *Conn) {
	closed := conn.NotifyClose(make(chan *amqp.Error, 1))
	blocks := conn.NotifyBlocked(make(chan amqp.Blocking, 16))
	l.set(state{conn: conn})
	connected := millrace.Event{Kind: millrace.EventConnected, Connection: l.Name(), Address: conn.Address}
	if !l.lostAt.IsZero() {
		connected.Duration = time.Since(l.lostAt)
	}
	l.events.add(connected)
	renewals := conn.sock.renewalEvents
	if renewals != nil {
		defer l.awaitRenewal(renewals)
	}
	for {
		select {
		case e, open := <-renewals:
			if open {
				l.events.add(e)
			} else {
				renewals = nil
			}
		case <-ctx.Done():
			conn.Close()
			return
		case b, open := <-blocks:
			switch {
			case !open:
				blocks = nil
			case b.Active:
				l.set(state{conn: conn, blocked: b.Reason})
				l.emit(millrace.EventBlocked, conn.Address, blockedError(b.Reason))
			default:
				l.set(state{conn: conn})
				l.emit(millrace.EventUnblocked, conn.Address, nil)
			}
		case cause := <-closed:
			conn.Abort()
			l.lostAt = time.Now()
			err := fmt.Errorf("lost the connection to %s: %w", conn.Address, conn.lossCause(cause))
			l.set(state{failure: err})
			l.emit(millrace.EventDisconnected, conn.Address, err)
			return
		}
	}
}

// awaitRenewal waits for the goroutine that renewed a lost connection's token.
func (l *Link) awaitRenewal(events <-chan millrace.Event) {
	for e := range events {
		l.events.add(e)
	}
}

func (l *Link) emit(kind millrace.EventKind, address string, err error) {
	l.events.add(millrace.Event{Kind: kind, Connection: l.settings.name, Address: address, Err: err})
}

func blockedError(reason string) error {
	return fmt.Errorf("the broker is blocking publishers: %s", reason)
}

func withCause(err, cause error) error {
	if cause == nil {
		return err
	}
	return fmt.Errorf("%w: %w", err, cause)
}
