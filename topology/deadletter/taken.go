package deadletter

import (
	"bytes"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

// taken is a delivery as it first arrived in the dead-letter queue, without the marks of passes.
type taken struct {
	amqp.Delivery
	returns  int    // how often the queue has taken it back
	copiedBy string // the id of the copier, if it is a copy
}

func restore(d amqp.Delivery) taken {
	t := taken{Delivery: d, returns: returnsOf(&d)}
	// These count the passes, and are no part of the message.
	delete(t.Headers, "x-delivery-count")
	delete(t.Headers, "x-acquired-count")
	text, isCopy := t.Headers[wire.HeaderCopied].(string)
	if !isCopy {
		return t
	}
	aside, err := wire.Decode(text)
	if err != nil {
		return t
	}
	delete(t.Headers, wire.HeaderCopied)
	field := func(name string) string { text, _ := aside[name].(string); return text }
	t.copiedBy, t.Exchange, t.RoutingKey, t.UserId, t.Expiration = field("pass"), field("exchange"), field("key"), field("user_id"), field("expiration")
	if cc, has := aside["CC"]; has {
		t.Headers["CC"] = cc
	}
	return t
}

// returnsOf may be too high on a first delivery, which can carry another queue's count.
func returnsOf(d *amqp.Delivery) int {
	if n, has := d.Headers["x-delivery-count"]; has {
		return wire.Count(wire.Text(n))
	}
	return 0
}

func (t *taken) equals(other *taken) bool {
	return t.MessageId == other.MessageId && t.CorrelationId == other.CorrelationId && t.Type == other.Type &&
		t.Timestamp.Equal(other.Timestamp) && bytes.Equal(t.Body, other.Body) && wire.Encode(t.Headers) == wire.Encode(other.Headers)
}

// size is about what it takes in memory.
func (t *taken) size() int {
	size := 512 + len(t.Body)
	for key, value := range t.Headers {
		text, _ := value.(string)
		size += 64 + len(key) + len(text)
	}
	return size
}
