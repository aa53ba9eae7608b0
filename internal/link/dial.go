package link

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
)

var errSettings = errors.New("millrace: Connection.URLs has a parameter that cannot work")

// stagger is the head start of each URL over the next, so that a node which
// neither answers nor refuses delays the others only briefly.
const stagger = 300 * time.Millisecond

// Dial returns a connection that does not come back, for one piece of work. It
// waits for a broker that is down, until ctx ends.
func Dial(ctx context.Context, c millrace.Connection) (*Conn, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	s := newSettings(c, "admin")
	var last error
	for failures := 1; ; failures++ {
		conn, err := s.dialAny(ctx)
		if err == nil || isFatal(err) {
			return conn, err
		}
		if ctx.Err() == nil || last == nil {
			last = err
		}
		if !backoff.Sleep(ctx, s.delay(failures)) {
			return nil, withCause(context.Cause(ctx), last)
		}
	}
}

func isFatal(err error) bool {
	return errors.Is(err, millrace.ErrAccessRefused) && !errors.Is(err, errLateToken) || errors.Is(err, errSettings)
}

// dialAny makes one attempt on each URL and keeps the first that succeeds.
func (s settings) dialAny(ctx context.Context) (*Conn, error) {
	account, err := s.credentials(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type outcome struct {
		conn        *Conn
		url, secret string
		err         error
	}
	outcomes := make(chan outcome)
	began := time.Now()
	var winner *Conn
	var errs []error
	for started, running := 0, 0; ; {
		if started < len(s.URLs) && ctx.Err() == nil {
			go func(rawURL string) {
				conn, secret, err := s.logIn(ctx, rawURL, account)
				outcomes <- outcome{conn, rawURL, secret, err}
			}(s.URLs[started])
			started++
			running++
		}
		if running == 0 {
			break
		}
		select {
		case <-time.After(stagger):
		case o := <-outcomes:
			running--
			switch {
			case o.err != nil:
				errs = append(errs, o.err)
			case winner == nil:
				winner = o.conn
				s.startRenewal(winner, o.url, o.secret, began)
				cancel()
			default:
				o.conn.Close()
			}
		}
	}
	switch {
	case winner != nil:
		return winner, nil
	case len(errs) == 0:
		return nil, ctx.Err()
	}
	return nil, errors.Join(errs...)
}

func addressOf(uri amqp.URI) string { return net.JoinHostPort(uri.Host, strconv.Itoa(uri.Port)) }

func (s settings) dial(ctx context.Context, rawURL string, account *url.Userinfo) (*Conn, error) {
	uri, _ := amqp.ParseURI(rawURL) // validated
	ctx, cancel := context.WithTimeout(ctx, s.timeout(uri))
	defer cancel()
	address := addressOf(uri)
	if account != nil {
		uri.Username = account.Username()
		uri.Password, _ = account.Password()
	}
	config, err := s.handshake(uri, rawURL)
	if err != nil {
		return nil, err
	}
	uri.Vhost = config.Vhost
	var secure *tls.Config
	if uri.Scheme == "amqps" {
		if secure, err = s.tlsConfig(uri); err != nil {
			return nil, err
		}
	}

	raw, err := s.connect(ctx, address)
	if err != nil {
		return nil, err
	}
	sock := newSocket(raw, secure)
	stop := context.AfterFunc(ctx, sock.abort)
	conn, err := amqp.Open(sock, config)
	if !stop() {
		return nil, fmt.Errorf("connect to %s: no answer to the handshake: %w", address, ctx.Err())
	}
	if err != nil {
		cause := sock.failure()
		sock.abort()
		return nil, handshakeFailure(err, cause, address, uri)
	}
	conn.Config.FrameSize = sock.established(conn.Config.Heartbeat)
	return &Conn{Opened: time.Now(), Connection: conn, Address: address, sock: sock, channels: newChannels(address, uri.Username)}, nil
}

// handshakeFailure tells a refusal from a fault. amqp091-go answers "username
// or password not allowed" and "no access to this vhost" to any link that is
// cut at those steps, so only what the broker itself said counts.
func handshakeFailure(err, socketErr error, address string, uri amqp.URI) error {
	e, _ := errtype.As[*amqp.Error](err)
	switch {
	case e != nil && e.Server:
		// A connection limit has the same code as a wrong vhost, but passes.
		if e.Code == amqp.AccessRefused || e.Code == amqp.NotAllowed && !strings.Contains(e.Reason, "connection limit") {
			return fmt.Errorf("%w: check the user %q, its password and its access to the vhost %q at %s: %w",
				millrace.ErrAccessRefused, uri.Username, uri.Vhost, address, err)
		}
	case e == amqp.ErrSASL:
		return fmt.Errorf("%w: %s offers none of the URL's auth_mechanism", millrace.ErrAccessRefused, address)
	case refusesTLS(socketErr):
		return fmt.Errorf("%w: check the client certificate and any cipher suites in Connection.TLS for %s: %w", millrace.ErrAccessRefused, address, socketErr)
	case errors.Is(socketErr, errNotAMQP), errors.As(socketErr, new(tls.RecordHeaderError)):
		return fmt.Errorf("connect to %s: check the port, and whether it needs amqp:// or amqps://: %w", address, socketErr)
	case socketErr != nil:
		err = socketErr
	}
	return fmt.Errorf("connect to %s: the handshake failed: %w", address, err)
}

// refusesTLS recognises the broker's TLS alerts, whose type crypto/tls does not
// export. In TLS 1.2 a missing certificate is a "handshake failure", and having no
// cipher suite in common is "insufficient security".
func refusesTLS(err error) bool {
	e, ok := errtype.As[*net.OpError](err)
	return ok && e.Op == "remote error" && tlsRefusal.MatchString(e.Err.Error())
}

var tlsRefusal = regexp.MustCompile(`certificate|handshake failure|insufficient security`)
