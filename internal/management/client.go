// Package management reads RabbitMQ's management API. It only ever sends GET, and no
// error of its has a password or a control character.
package management

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
)

const (
	connectTimeout = 4 * time.Second
	requestTimeout = 20 * time.Second
	maxAnswer      = 32 << 20
	maxRedirects   = 3
)

// Config says how to reach the API.
type Config struct {
	// Connection is valid, and for one broker. It gives the vhost, and the defaults below.
	Connection millrace.Connection

	// URL is for [ParseURL]. Default: each of the connection's hosts in turn, on the plugin's
	// default port. Without an account in it, the connection's is used.
	URL string

	// TLS is for https. Default: the connection's.
	TLS *tls.Config
}

// Client reads one vhost, from one node. It must be closed.
type Client struct {
	Overview Overview

	base          string // has no account
	vhost         string // escaped
	authorization string
	http          *http.Client
}

// Open returns a client for the first node that answers.
func Open(ctx context.Context, config Config) (*Client, error) {
	access := link.AccessOf(config.Connection)
	nodes := access.Nodes()
	if strings.TrimSpace(config.URL) != "" {
		given, err := ParseURL(config.URL, isSecure(nodes[0]))
		if err != nil {
			return nil, err
		}
		return open(ctx, access, nodes[0], given, config.TLS)
	}
	var failures []error
	for _, node := range nodes {
		c, err := open(ctx, access, node, defaultURL(node.Host, isSecure(node)), config.TLS)
		if _, answered := errtype.As[*StatusError](err); err == nil || answered || ctx.Err() != nil {
			return c, err
		}
		failures = append(failures, err)
	}
	return nil, errors.Join(failures...)
}

func open(ctx context.Context, access link.Access, node amqp.URI, address *url.URL, secure *tls.Config) (_ *Client, err error) {
	c := &Client{base: address.Scheme + "://" + address.Host + address.EscapedPath(), vhost: url.PathEscape(node.Vhost)}
	if c.authorization, err = authorization(ctx, access, address.User); err != nil {
		return nil, err
	}
	if secure == nil && address.Scheme == "https" {
		if secure, err = access.TLS(node); err != nil {
			return nil, err
		}
		if address.Hostname() != node.Host {
			secure.ServerName = ""
		}
	}
	c.http = &http.Client{CheckRedirect: stayOnHost, Transport: &http.Transport{
		TLSClientConfig: secure, TLSHandshakeTimeout: connectTimeout,
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			ctx, cancel := context.WithTimeout(ctx, connectTimeout)
			defer cancel()
			return access.Dial(ctx, address)
		},
	}}
	if err = c.get(ctx, "overview", url.Values{"columns": {"rabbitmq_version,disable_stats"}}, &c.Overview); err == nil && c.Overview.Version == "" {
		err = errNotTheAPI
	}
	if err != nil {
		c.Close()
		return nil, fmt.Errorf("%s: %w", c.base, err)
	}
	return c, nil
}

// authorization sends an OAuth 2 token, which AMQP takes as a password, as a bearer token.
func authorization(ctx context.Context, access link.Access, given *url.Userinfo) (_ string, err error) {
	user := given.Username()
	password, _ := given.Password()
	if given == nil {
		if user, password, err = access.Account(ctx); err != nil {
			return "", err
		}
	}
	if isToken := strings.HasPrefix(password, "eyJ") && strings.Count(password, ".") == 2; isToken || user == "" {
		return "Bearer " + password, nil
	}
	request := http.Request{Header: http.Header{}}
	request.SetBasicAuth(user, password)
	return request.Header.Get("Authorization"), nil
}

// stayOnHost is stricter than net/http, which sends the account on to another port or a subdomain.
func stayOnHost(next *http.Request, via []*http.Request) error {
	if first := via[0].URL; next.URL.Scheme != first.Scheme || next.URL.Host != first.Host || len(via) > maxRedirects {
		return fmt.Errorf("it redirects to %.100q, which is not followed: give that address if it is the broker's", next.URL.Scheme+"://"+next.URL.Host)
	}
	return nil
}

// Close ends the client's connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// StatusError is an answer other than 200.
type StatusError struct {
	Code int
	body []byte
}

func (e *StatusError) Error() string {
	var answer struct{ Reason string }
	text := fmt.Sprintf("HTTP %d %s", e.Code, http.StatusText(e.Code))
	if json.Unmarshal(e.body, &answer) == nil && answer.Reason != "" {
		text += fmt.Sprintf(" (%.100q)", answer.Reason)
	}
	return text
}

// HasStatus reports whether err is an answer with that code.
func HasStatus(err error, code int) bool {
	e, ok := errtype.As[*StatusError](err)
	return ok && e.Code == code
}

var errNotTheAPI = errors.New("the answer is not that of RabbitMQ's management API")

func (c *Client) get(ctx context.Context, path string, query url.Values, into any) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, c.base+"/api/"+path+"?"+query.Encode(), nil)
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", c.authorization)
	response, err := c.http.Do(request)
	if e, ok := errtype.As[*url.Error](err); ok {
		return e.Err // without the URL, which is long
	} else if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer+1))
	switch {
	case err != nil:
		return err
	case len(body) > maxAnswer:
		return fmt.Errorf("the answer is over %d MiB", maxAnswer>>20)
	case response.StatusCode != http.StatusOK:
		return &StatusError{Code: response.StatusCode, body: body}
	case json.Unmarshal(body, into) != nil:
		return errNotTheAPI
	}
	return nil
}
