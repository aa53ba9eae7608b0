package publisher

import amqp "github.com/rabbitmq/amqp091-go"

// blame deals with a channel that the broker closed over one message, without
// saying which. That message is among the unconfirmed ones. If there is only
// one, blame settles it and reports true. Otherwise all become suspects, which
// are sent again one at a time.
func (l *lane) blame(unconfirmed []flight, cause *amqp.Error) (settled bool) {
	if cause == nil || !cause.Server {
		return false
	}
	outcome := ErrRefused
	switch cause.Code {
	case amqp.NotFound:
		outcome = ErrUnroutable
	case amqp.AccessRefused, amqp.PreconditionFailed, amqp.ContentTooLarge:
	default:
		return false
	}
	if len(unconfirmed) != 1 {
		for _, f := range unconfirmed {
			f.suspect = true
		}
		return false
	}

	guilty := unconfirmed[0].entry
	// The other suspects were here before it was sent, so what the broker said
	// of its route holds for them. Asking would cost a channel each.
	l.buffer.failWaiting(&l.queue, func(e *entry) bool {
		return e.suspect && e.exchange == guilty.exchange &&
			(cause.Code == amqp.NotFound || cause.Code == amqp.AccessRefused && e.key == guilty.key)
	}, outcome, cause)
	l.buffer.settle(guilty, outcome, cause)
	return true
}
