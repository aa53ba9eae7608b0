package link

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
)

// Access is a connection's settings, for a client that reaches the same broker by another protocol.
type Access struct{ settings settings }

// AccessOf needs valid settings, for one broker.
func AccessOf(c millrace.Connection) Access { return Access{newSettings(c, "")} }

// Nodes returns the URLs, parsed. There is at least one.
func (a Access) Nodes() (nodes []amqp.URI) {
	for _, raw := range a.settings.URLs {
		uri, _ := amqp.ParseURI(raw) // validated
		uri.Vhost = cmp.Or(a.settings.Client.Vhost, uri.Vhost)
		nodes = append(nodes, uri)
	}
	return nodes
}

// Account returns the user and the password with which a connection would log in now.
func (a Access) Account(ctx context.Context) (user, password string, err error) {
	account, err := a.settings.credentials(ctx)
	if err != nil {
		return "", "", err
	}
	if account = trimmed(account); account != nil {
		password, _ = account.Password()
		return account.Username(), password, nil
	}
	for _, mechanism := range a.settings.Client.SASL {
		switch m := mechanism.(type) {
		case *amqp.PlainAuth:
			return m.Username, m.Password, nil
		case *amqp.AMQPlainAuth:
			return m.Username, m.Password, nil
		}
	}
	first := a.Nodes()[0]
	return first.Username, first.Password, nil
}

// TLS returns the settings for one of the nodes. The caller may change them.
func (a Access) TLS(node amqp.URI) (*tls.Config, error) { return a.settings.tlsConfig(node) }

// Dial opens a socket, by the user's Dial if there is one.
func (a Access) Dial(ctx context.Context, address string) (net.Conn, error) {
	return a.settings.connect(ctx, address)
}
