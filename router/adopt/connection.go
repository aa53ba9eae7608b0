package adopt

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/address"
	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router/internal/consume"
)

// amqp091-go's defaults, which the service has had so far.
const (
	defaultHeartbeat      = 10 * time.Second
	defaultConnectTimeout = 30 * time.Second
)

// broker is how a config reaches RabbitMQ.
type broker struct {
	millrace.Connection
	key    brokerKey
	report report.Reporter
}

// brokerKey is equal for configs that can share a connection.
type brokerKey struct {
	uri       string
	tls       *tls.Config
	client    *amqp.Config
	reconnect millrace.Reconnect
	owner     *Subscriber // of exclusive queues, which end with their connection
}

func (k *Kit) newBroker(c wamqp.ConnectionConfig, r report.Reporter) (broker, error) {
	b := broker{report: r}
	b.URLs = []string{c.AmqpURI}
	if err := b.Validate(); err != nil {
		return b, fmt.Errorf("field Connection.AmqpURI: %w", err)
	}
	client := cmp.Or(c.AmqpConfig, &amqp.Config{})
	if client.TLSClientConfig != nil && c.TLSConfig != nil {
		return b, errors.New("fields Connection.TLSConfig and Connection.AmqpConfig.TLSClientConfig are both set: leave one of them out")
	}
	nodes, _ := address.Parse(c.AmqpURI) // validated
	u := nodes[0]
	if slices.ContainsFunc(nodes, func(node *url.URL) bool { return node.Scheme == "amqps" }) {
		b.TLS = cmp.Or(client.TLSClientConfig, c.TLSConfig)
	}
	if !u.Query().Has("heartbeat") {
		if b.Heartbeat = min(client.Heartbeat, time.Hour); b.Heartbeat < time.Second {
			b.Heartbeat = defaultHeartbeat
		}
	}
	if !u.Query().Has("connection_timeout") {
		b.ConnectTimeout = defaultConnectTimeout
	}
	if pace := c.Reconnect; pace != nil {
		b.Reconnect.Min = max(pace.BackoffInitialInterval, 0)
		b.Reconnect.Max = max(pace.BackoffMaxInterval, b.Reconnect.Min)
	}
	b.Client = &millrace.Client{Dial: client.Dial, SASL: client.SASL, Vhost: client.Vhost, ChannelMax: client.ChannelMax, Properties: client.Properties}
	if b.Credentials = k.config.Credentials; b.Credentials != nil {
		b.Client.SASL = nil
	}
	if err := b.Validate(); err != nil {
		return b, fmt.Errorf("field Connection.AmqpConfig: %w", err)
	}
	b.key = brokerKey{uri: address.Trim(c.AmqpURI), tls: c.TLSConfig, client: c.AmqpConfig, reconnect: b.Reconnect}
	return b, nil
}

// consumerLink is a connection to consume on.
type consumerLink struct {
	group consume.Group
	link  *link.Link
}

func (c consumerLink) Close() error { return c.group.Shutdown(context.Background()) }

func (k *Kit) consumerLink(b broker) (_ consumerLink, release func() error, _ error) {
	return k.consumers.acquire(b.key, func() (c consumerLink, _ error) {
		c.group, c.link = consume.Connect(b.Connection, b.report)
		return c, nil
	})
}

// senderLink is a connection to publish on.
type senderLink struct {
	*publisher.Publisher
	sender adoption.Sender
}

func (k *Kit) senderLink(b broker) (_ senderLink, release func() error, _ error) {
	b.key.owner = nil
	return k.senders.acquire(b.key, func() (senderLink, error) {
		p, err := publisher.New(publisher.Config{Connection: b.Connection, Telemetry: k.config.Telemetry, Logger: b.report.Logger, OnEvent: b.report.OnEvent})
		return senderLink{p, adoption.SenderOf(p)}, err
	})
}
