package millrace

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/address"
	"github.com/millrace-go/millrace/internal/wire"
)

// ErrAccessRefused means that the broker turned down the credentials, the
// client certificate or the virtual host. It is fatal only before the first
// successful connection; later it is reported and tried again.
var ErrAccessRefused = errors.New("millrace: the broker refused the connection")

// Connection says how to reach a broker. It is plain settings: each publisher
// and each subscriber opens a connection of its own. Printing it shows no password.
type Connection struct {
	// URLs are the nodes of one broker, such as
	// "amqp://guest:guest@localhost:5672/". They are tried in order. An entry
	// may join several URLs, or several hosts, with commas, and white space round
	// it is ignored. Required.
	URLs []string

	// Shards, in place of URLs, are independent brokers: each message is sent to
	// one, and consumers receive from all. The other settings apply to each.
	Shards []Shard

	// Name shows in the broker's list of connections, followed by the
	// connection's role. Default: the program's name.
	Name string

	// TLS is for amqps URLs, and carries any client certificate. To log in with
	// that certificate, add "?auth_mechanism=external" to the URL. Default: the
	// URL's cacertfile, certfile and keyfile parameters, else the system's roots.
	TLS *tls.Config

	// Credentials is asked before every round of attempts to connect, and
	// overrides the user and password in the URLs. An error, a panic or no answer
	// within ConnectTimeout is reported and tried again.
	//
	// If the password is an OAuth 2 token (a JWT), it is also asked for a newer one
	// from halfway to the expiry, which open connections then take over. It may cache,
	// and several connections may call it at once.
	Credentials func(ctx context.Context) (user, password string, err error)

	// Heartbeat is in whole seconds. A link that is silent for twice as long is
	// given up. Default: the URL's heartbeat parameter, else 5 s.
	Heartbeat time.Duration

	// ConnectTimeout bounds one attempt, handshake included. Default: the URL's
	// connection_timeout parameter, else 4 s.
	ConnectTimeout time.Duration

	// Reconnect paces the attempts to connect, which never end.
	Reconnect Reconnect

	// Client has the settings of amqp091-go's Config that few need. Default: none.
	Client *Client
}

// Client is the rest of what amqp091-go can be told about a connection.
type Client struct {
	// Dial opens the socket, through a proxy for instance. TLS is added to it. Default: TCP.
	Dial func(network, address string) (net.Conn, error)

	// SASL are the ways to log in. Default: the URL's, with its user and password.
	SASL []amqp.Authentication

	// Vhost and ChannelMax take the place of the URL's.
	Vhost      string
	ChannelMax uint16

	// Properties are shown by the broker. They may replace Millrace's, such as "connection_name".
	Properties amqp.Table
}

// Backoff is how the wait between attempts to connect grows.
type Backoff int

// The kinds of backoff. Each wait is shortened by up to half, at random, so
// that clients do not return all at once.
const (
	BackoffExponential Backoff = iota // Min, twice Min, four times Min, ... up to Max
	BackoffLinear                     // Min, twice Min, three times Min, ... up to Max
	BackoffImmediate                  // 20 ms, the least that does not spin
)

// Reconnect paces the attempts to connect.
type Reconnect struct {
	Backoff Backoff       // Default: BackoffExponential.
	Min     time.Duration // Default: 100 ms.
	Max     time.Duration // Default: 1 s, or Min if that is longer.
}

// Validate reports the first setting that cannot work.
func (c Connection) Validate() error {
	if len(c.Shards) > 0 {
		return c.validateShards()
	}
	if len(c.URLs) == 0 {
		return errors.New(`millrace: Connection.URLs is empty: give one such as "amqp://guest:guest@localhost:5672/"`)
	}
	for i, raw := range c.URLs {
		if err := c.validateURL(i, raw); err != nil {
			return err
		}
	}
	r := c.Reconnect
	switch {
	case c.Heartbeat != 0 && (c.Heartbeat < time.Second || c.Heartbeat > time.Hour):
		return fmt.Errorf("millrace: Connection.Heartbeat is %v: use 1s to 1h, or 0 for the default", c.Heartbeat)
	case c.Client != nil && c.Client.Properties.Validate() != nil:
		return fmt.Errorf("millrace: Connection.Client.Properties: %w", c.Client.Properties.Validate())
	case c.Client != nil && len(c.Client.Vhost) > wire.MaxShortString:
		return fmt.Errorf("millrace: Connection.Client.Vhost is over %d bytes long: shorten it", wire.MaxShortString)
	case c.Client != nil && len(c.Client.SASL) > 0 && c.Credentials != nil:
		return errors.New("millrace: Connection.Client.SASL would hide Connection.Credentials: leave one of them out")
	case c.ConnectTimeout < 0:
		return errors.New("millrace: Connection.ConnectTimeout is negative: use 0 for the default")
	case r.Backoff < BackoffExponential || r.Backoff > BackoffImmediate:
		return errors.New("millrace: Connection.Reconnect.Backoff is unknown: use one of the Backoff constants")
	case r.Min < 0 || r.Max < 0 || (r.Max != 0 && r.Max < r.Min):
		return fmt.Errorf("millrace: Connection.Reconnect has Min %v and Max %v: neither may be negative, nor Max below Min", r.Min, r.Max)
	}
	return nil
}

func (c Connection) validateURL(i int, raw string) error {
	if strings.HasPrefix(raw, wire.KitScheme) {
		return errors.New("millrace: the Connection is a test kit's, which serves only routers, subscribers, publishers " +
			"and topology.Declare, and only until it is closed: use a broker for this")
	}
	nodes, err := address.Parse(raw)
	if err != nil {
		return fmt.Errorf("millrace: Connection.URLs[%d] %w; the form is %s", i, err, address.Form)
	}
	for _, u := range nodes {
		if c.TLS != nil && u.Scheme != "amqps" {
			return fmt.Errorf("millrace: Connection.TLS is set but URLs[%d] would not use it: write amqps://", i)
		}
		if q := u.Query(); u.Scheme != "amqps" && (q.Has("cacertfile") || q.Has("certfile") || q.Has("keyfile")) {
			return fmt.Errorf("millrace: Connection.URLs[%d] names TLS files but would not use them: write amqps://", i)
		}
	}
	return nil
}

// String lists the URLs without their passwords.
func (c Connection) String() string {
	var shown []string
	for _, raw := range c.URLs {
		nodes, err := address.Parse(raw)
		if err != nil {
			shown = append(shown, "(invalid URL)")
		}
		for _, u := range nodes {
			u.RawQuery = ""
			shown = append(shown, u.Redacted())
		}
	}
	for _, shard := range c.Shards {
		shown = append(shown, shard.Name+": "+Connection{URLs: shard.URLs}.String())
	}
	return strings.Join(shown, ", ")
}

// GoString keeps passwords out of %#v.
func (c Connection) GoString() string { return "millrace.Connection(" + c.String() + ")" }

// LogValue keeps passwords out of slog's output.
func (c Connection) LogValue() slog.Value { return slog.StringValue(c.String()) }
