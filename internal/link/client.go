package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// handshake is what amqp091-go is told for one connection.
func (s settings) handshake(uri amqp.URI, rawURL string) (amqp.Config, error) {
	properties := amqp.Table{"product": "Millrace", "platform": "Go", "connection_name": s.name}
	maps.Copy(properties, s.Client.Properties)
	logins, err := mechanisms(uri, properties)
	if len(s.Client.SASL) > 0 {
		logins, err = nil, nil
		for _, own := range s.Client.SASL {
			logins = append(logins, login{own, properties})
		}
	}
	return amqp.Config{
		SASL: logins, Vhost: cmp.Or(s.Client.Vhost, uri.Vhost), Heartbeat: s.heartbeat(rawURL), Properties: properties,
		ChannelMax: cmp.Or(s.Client.ChannelMax, uri.ChannelMax), Locale: "en_US",
	}, err
}

// connect opens the socket. A user's Dial takes no context, so it may be left running.
func (s settings) connect(ctx context.Context, address string) (net.Conn, error) {
	if s.Client.Dial == nil {
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}
	conn, err := ask(ctx, s.callbacks, func() (net.Conn, error) {
		conn, err := s.Client.Dial("tcp", address)
		if err == nil && conn == nil {
			err = errors.New("it returned neither a connection nor an error")
		}
		return conn, err
	}, func(late net.Conn) { _ = late.Close() })
	if err != nil {
		return nil, fmt.Errorf("calling Dial for %s: %w", address, err)
	}
	_ = conn.SetDeadline(time.Time{}) // amqp091-go's DefaultDial sets one for the handshake
	return conn, nil
}
