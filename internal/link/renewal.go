package link

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
)

// Bounds on the wait between calls of Credentials.
const (
	leastRenewalWait   = 250 * time.Millisecond
	longestRenewalWait = time.Hour // timers stand still while a machine sleeps
	longestOverdueWait = 15 * time.Second
)

const fixedTokenAdvice = "set Credentials, in the Connection or the adoption kit's Config, to a function that returns a fresh token"

var errStale = errors.New("the token has expired, and Credentials returns no newer one")

// renewal replaces one connection's token before it expires. One goroutine, run,
// owns it, and ends with the connection.
type renewal struct {
	settings settings
	conn     *Conn
	expiry   *expiry
	node     string // the connection's URL
	token    token  // the one in use

	events chan millrace.Event // closed when run ends; nobody need read it
}

// startRenewal does nothing unless the connection has logged in with a token, after began.
func (s settings) startRenewal(conn *Conn, node, secret string, began time.Time) {
	t, ok := readToken(secret)
	if !ok {
		return
	}
	r := &renewal{settings: s, conn: conn, expiry: &conn.sock.in.expiry, node: node, events: make(chan millrace.Event, 8)}
	r.adopt(t, began.Add(t.left(began)))
	conn.sock.renewalEvents = r.events
	if s.Credentials == nil {
		r.emit(millrace.EventRenewalFailed, fmt.Errorf("the password is a token that expires at %s, and cannot be renewed: %s", t.expiry(), fixedTokenAdvice))
		close(r.events)
		return
	}
	r.expiry.wanted = make(chan struct{}, 1)
	go r.run()
}

func (r *renewal) adopt(t token, estimate time.Time) {
	r.token = t
	r.expiry.estimate.Store(&estimate)
}

func (r *renewal) run() {
	defer close(r.events)
	ctx := r.conn.sock.life
	var reported string
	for at := r.expiry.estimate.Load(); at != nil; at = r.expiry.estimate.Load() {
		select {
		case <-ctx.Done():
			return
		case <-r.expiry.wanted:
		case <-time.After(renewalWait(time.Until(*at))):
		}
		switch err := r.renew(ctx); {
		case ctx.Err() != nil: // the loss of the connection is reported
		case err == nil:
			reported = ""
		case err.Error() != reported:
			reported = err.Error()
			r.emit(millrace.EventRenewalFailed, err)
		}
	}
}

// renewalWait is half of the time to the expiry, or since it. A callback that keeps
// its token until the last seconds is thus asked in those, and only a dozen times before.
func renewalWait(left time.Duration) time.Duration {
	if left < 0 {
		return min(max(-left/2, leastRenewalWait), longestOverdueWait)
	}
	return min(max(left/2, leastRenewalWait), longestRenewalWait)
}

// renew also returns nil if there is no newer token yet, and still time.
func (r *renewal) renew(ctx context.Context) error {
	account, err := r.settings.credentials(ctx)
	if err != nil {
		return err
	}
	secret, _ := trimmed(account).Password()
	next, expires := readToken(secret)
	if expires && !next.expires.After(r.token.expires) {
		if r.expiry.within(0) {
			return errStale
		}
		return nil
	}
	began := time.Now()
	if err := r.try(ctx, account); err != nil {
		return err
	}
	// A broker that blocks the connection answers only afterwards. If the token has
	// expired by then, the next renewal is due at once.
	r.expiry.updating.Store(true)
	err = r.conn.UpdateSecret(secret, "the token is due for renewal")
	r.expiry.updating.Store(false)
	if err != nil {
		r.conn.Abort() // it has failed already
		return err
	}
	if expires {
		// A clock that is ahead must not make each new token look nearly spent.
		r.adopt(next, began.Add(max(next.left(began), next.lifetime/5)))
	} else {
		r.expiry.estimate.Store(nil)
	}
	r.emit(millrace.EventRenewed, nil)
	return nil
}

// try logs in on a connection of its own. The broker answers a bad token by closing
// the connection that sent it, whose old token may be good for a long time yet.
func (r *renewal) try(ctx context.Context, account *url.Userinfo) error {
	// A broker that is slow to let new connections in must not use up the token's time.
	brief, cancel := context.WithTimeout(ctx, max(time.Until(*r.expiry.estimate.Load())/2, time.Second))
	defer cancel()
	trial, _, err := r.settings.logIn(brief, r.node, account)
	if errors.Is(err, millrace.ErrAccessRefused) {
		return fmt.Errorf("the old token stays in use, as the new one does not work: %w", err)
	}
	if err == nil { // any other failure, such as a limit on connections, says nothing of the token
		trial.Close()
	}
	return ctx.Err()
}

func (r *renewal) emit(kind millrace.EventKind, err error) {
	select {
	case r.events <- millrace.Event{Kind: kind, Connection: r.settings.name, Address: r.conn.Address, Err: err}:
	default:
	}
}

// AwaitToken waits, until ctx ends, while the connection's token has expired and may yet
// be renewed. It is for a connection from [Dial], which a request would end for good then.
func (c *Conn) AwaitToken(ctx context.Context) {
	e := &c.sock.in.expiry
	for e.wanted != nil && e.within(leastRenewalWait/2) && !c.IsClosed() {
		select {
		case e.wanted <- struct{}{}:
		default:
		}
		if !backoff.Sleep(ctx, 2*leastRenewalWait) {
			return
		}
	}
}
