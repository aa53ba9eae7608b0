package link

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/address"
	"github.com/millrace-go/millrace/internal/backoff"
)

const (
	leastDelay     = 20 * time.Millisecond
	defaultTimeout = 4 * time.Second
)

// settings is a valid millrace.Connection with its defaults filled.
type settings struct {
	millrace.Connection
	name      string
	callbacks chan struct{} // a slot for each running call of Credentials or Dial
}

func newSettings(c millrace.Connection, role string) settings {
	if len(c.Shards) > 0 {
		c.URLs = c.Shards[0].URLs // for what can live on only one
	}
	c.URLs, c.Client = address.Nodes(c.URLs), cmp.Or(c.Client, &millrace.Client{})
	c.Reconnect.Min = max(cmp.Or(c.Reconnect.Min, 100*time.Millisecond), leastDelay)
	c.Reconnect.Max = max(cmp.Or(c.Reconnect.Max, max(time.Second, c.Reconnect.Min)), leastDelay)
	name := cmp.Or(c.Name, filepath.Base(os.Args[0])) + "/" + role
	return settings{Connection: c, name: name, callbacks: make(chan struct{}, maxStuckCallbacks+len(c.URLs)-1)}
}

// delay is the time from the start of one round of attempts to the next.
func (s settings) delay(failures int) time.Duration {
	r := s.Reconnect
	switch r.Backoff {
	case millrace.BackoffImmediate:
		return backoff.Jitter(leastDelay)
	case millrace.BackoffLinear:
		if time.Duration(failures) > r.Max/r.Min {
			return backoff.Jitter(r.Max)
		}
		return backoff.Jitter(r.Min * time.Duration(failures))
	default:
		return backoff.Jitter(backoff.Exponential(failures, r.Min, r.Max))
	}
}

func (s settings) timeout(uri amqp.URI) time.Duration {
	return cmp.Or(s.ConnectTimeout, max(time.Duration(uri.ConnectionTimeout)*time.Millisecond, 0), defaultTimeout)
}

func (s settings) heartbeat(rawURL string) time.Duration {
	var fromURL int
	if u, err := url.Parse(rawURL); err == nil {
		fromURL, _ = strconv.Atoi(u.Query().Get("heartbeat"))
	}
	return cmp.Or(s.Heartbeat, time.Duration(max(fromURL, 0))*time.Second, 5*time.Second)
}

// tlsConfig reads any files anew for each connection, so that they can rotate.
func (s settings) tlsConfig(uri amqp.URI) (*tls.Config, error) {
	if s.TLS != nil {
		config := s.TLS.Clone()
		config.ServerName = cmp.Or(config.ServerName, uri.ServerName, uri.Host)
		return config, nil
	}
	config := &tls.Config{ServerName: cmp.Or(uri.ServerName, uri.Host), MinVersion: tls.VersionTLS12}
	if uri.CACertFile != "" {
		pem, err := os.ReadFile(uri.CACertFile)
		if err != nil {
			return nil, fmt.Errorf("%w: cacertfile: %w", errSettings, err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%w: cacertfile %s holds no PEM certificate", errSettings, uri.CACertFile)
		}
	}
	if uri.CertFile != "" || uri.KeyFile != "" {
		cert, err := tls.LoadX509KeyPair(uri.CertFile, uri.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("%w: certfile and keyfile: %w", errSettings, err)
		}
		config.Certificates = []tls.Certificate{cert}
	}
	return config, nil
}
