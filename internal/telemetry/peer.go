package telemetry

import (
	"cmp"
	"net"
	"strconv"
	"strings"

	"go.opentelemetry.io/otel/attribute"
)

// Values of messaging.system.
const (
	RabbitMQ = "rabbitmq"
	Unknown  = "watermill"
)

// Peer is the broker at the other end.
type Peer struct {
	System  string
	Address string // host and port, or empty if they are not known
}

// systems are the conventions' names for Watermill's Pub/Subs, by their packages.
var systems = map[string]string{
	"amqp": RabbitMQ, "adopt": RabbitMQ, "publisher": RabbitMQ, "subscriber": RabbitMQ,
	"googlecloud": "gcp_pubsub", "sqs": "aws_sqs", "sns": "aws.sns", "jetstream": "nats", "redisstream": "redis",
}

// SystemOf names the system of a Pub/Sub from the first of its type names, such as
// "kafka.Subscriber", that is no decorator's. With none it is [Unknown].
func SystemOf(typeNames ...string) string {
	for _, name := range typeNames {
		pkg, kind, qualified := strings.Cut(strings.TrimPrefix(name, "*"), ".")
		if qualified && pkg != "main" && pkg != "message" && !strings.Contains(kind, "Decorator") {
			return cmp.Or(systems[pkg], pkg)
		}
	}
	return Unknown
}

// resolve applies the configured system.
func (t *Telemetry) resolve(p Peer) Peer {
	p.System = cmp.Or(t.system, p.System)
	return p
}

func (p Peer) appendTo(attributes []attribute.KeyValue) []attribute.KeyValue {
	attributes = append(attributes, systemKey.String(p.System))
	if p.Address == "" {
		return attributes
	}
	host, text, _ := net.SplitHostPort(p.Address) // package link joined them
	port, _ := strconv.Atoi(text)
	return append(attributes, addressKey.String(host), portKey.Int(port))
}
