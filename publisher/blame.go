package publisher

import (
	"fmt"

	amqp "github.com/rabbitmq/amqp091-go"
)

// suspicion is what an entry may have done. The broker closes a channel, or on
// rare occasions the connection, without saying which message it was for. That
// message is among the unconfirmed ones, so these are sent again one at a time.
type suspicion uint8

const (
	clean            suspicion = iota
	closedChannel              // it is sent alone on its channel
	closedConnection           // and while no other lane sends such a suspect
)

// maxStrikes is how often a suspect must lose the connection to be refused. Once
// proves too little, as other lanes go on sending.
const maxStrikes = 2

// blame deals with the flights of a channel that ended with cause. It reports
// true if it found the guilty one, and settled it.
func (l *lane) blame(unconfirmed []flight, cause *amqp.Error) (settled bool) {
	if cause == nil || !cause.Server {
		return false
	}
	switch cause.Code {
	case amqp.NotFound:
		return l.blameForChannel(unconfirmed, ErrUnroutable, cause)
	case amqp.AccessRefused, amqp.PreconditionFailed, amqp.ContentTooLarge:
		return l.blameForChannel(unconfirmed, ErrRefused, cause)
	case amqp.InternalError, amqp.FrameError, amqp.SyntaxError, amqp.NotImplemented:
		return l.blameForConnection(unconfirmed, cause)
	default:
		return false
	}
}

func (l *lane) blameForChannel(unconfirmed []flight, outcome error, cause *amqp.Error) (settled bool) {
	if len(unconfirmed) != 1 {
		suspect(unconfirmed, closedChannel)
		return false
	}
	guilty := unconfirmed[0].entry
	if guilty.needsCaller() && cause.Code == amqp.NotFound {
		l.callerGone(guilty, cause)
		return true
	}
	// What the broker said of its route holds for those that were already waiting
	// when it was sent. Asking would cost a channel each.
	l.buffer.failWaiting(&l.queue, func(e *entry) bool {
		return e.number <= guilty.lastWaiting && e.exchange == guilty.exchange &&
			(cause.Code == amqp.NotFound || cause.Code == amqp.AccessRefused && e.key == guilty.key)
	}, outcome, cause)
	l.buffer.settle(guilty, outcome, cause)
	return true
}

func (l *lane) blameForConnection(unconfirmed []flight, cause *amqp.Error) (settled bool) {
	if len(unconfirmed) != 1 || unconfirmed[0].suspicion != closedConnection {
		suspect(unconfirmed, closedConnection)
		return false
	}
	e := unconfirmed[0].entry
	if e.strikes++; e.strikes < maxStrikes {
		return false
	}
	l.buffer.settle(e, ErrRefused, fmt.Errorf("the broker closed the connection each time that it was sent: %w", cause))
	return true
}

func suspect(flights []flight, of suspicion) {
	for _, f := range flights {
		f.suspicion = max(f.suspicion, of)
	}
}
