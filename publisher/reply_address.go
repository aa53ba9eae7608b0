package publisher

import (
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"
)

// directReplyPrefix begins the address that the broker gives a caller who uses direct
// reply-to. The rest is base64, so it may hold a slash.
const directReplyPrefix = "amq.rabbitmq.reply-to."

// splitReplyTo reads a reply-to as Spring AMQP does: "exchange/key", in which either
// may be empty, and which older versions begin with a type such as "direct://". It
// reports false for one that can only be a queue's name.
func splitReplyTo(replyTo string) (exchange, key string, ok bool) {
	if strings.HasPrefix(replyTo, directReplyPrefix) || !strings.Contains(replyTo, "/") {
		return "", "", false
	}
	if kind, rest, typed := strings.Cut(replyTo, "://"); typed && !strings.Contains(kind, "/") {
		replyTo = rest
	}
	exchange, key, _ = strings.Cut(replyTo, "/")
	return exchange, key, true
}

// needsCaller reports whether e goes to a direct reply-to address, and its sender wants
// to know if nobody is there. The mandatory flag does not tell: up to RabbitMQ 4.1 the
// broker returns such a message though it was delivered, and from 4.2 it returns none.
func (e *entry) needsCaller() bool {
	return e.mandatory && e.exchange == "" && e.due.IsZero() && strings.HasPrefix(e.key, directReplyPrefix)
}

// requireCaller has the broker close the channel, before it takes what is sent next,
// if the caller has gone. It does not wait for an answer.
func (c *channel) requireCaller(e *entry) error {
	_, err := c.QueueDeclarePassive(e.key, false, false, false, true, nil)
	return err
}

// callerGone deals with the entry for which requireCaller closed the channel.
func (l *lane) callerGone(e *entry, cause *amqp.Error) {
	if passed, _ := l.passOn(e); passed { // the caller may be on another shard
		return
	}
	if e.optional {
		l.buffer.settle(e, nil, nil)
	} else {
		l.buffer.settle(e, ErrUnroutable, cause)
	}
}
