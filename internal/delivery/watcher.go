package delivery

import (
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
)

// Watcher is told how attempts end, by the poison guard. That is the innermost middleware that
// sees every failure before it is retried, parked or dropped. An RPC server answers by it.
type Watcher interface {
	// Begin comes before an attempt that the guard lets through. It may change the context of msg.
	// An error takes the place of the attempt, which then uses no permit.
	Begin(msg *message.Message) error

	// End is given the attempt's error, and returns the one that counts. A free failure is one that
	// would be retried without spending an attempt. original returns the message as it arrived.
	End(msg *message.Message, original func() *message.Message, err error, free bool) error

	// Dropped is given a message, as it arrived, that is dropped or rejected and not parked.
	Dropped(original *message.Message, reason millrace.Reason, cause error)
}

// Watch gives w to the guard of a *middleware.PoisonConfig. Package middleware sets it.
var Watch func(poisonConfig any, w Watcher)
