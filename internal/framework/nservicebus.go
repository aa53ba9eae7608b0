package framework

import (
	"cmp"
	"strings"

	"github.com/millrace-go/millrace/internal/wire"
)

// NServiceBusID is the header by which NServiceBus's outbox knows a message that it has handled.
const NServiceBusID = "NServiceBus.MessageId"

const (
	nsbQueue     = "NServiceBus.FailedQ"
	nsbTime      = "NServiceBus.TimeOfFailure"
	nsbException = "NServiceBus.ExceptionInfo."
	nsbMachine   = "NServiceBus.ProcessingMachine"
	nsbDelayed   = "NServiceBus.Retries"
	nsbImmediate = "NServiceBus.FLRetries"
)

func readNServiceBus(m Message) (Report, bool) {
	h := m.Headers
	if !hasAny(h, nsbQueue, nsbException+"Message", nsbException+"ExceptionType") {
		return Report{}, false
	}
	r := Report{
		Framework: NServiceBus, Exception: h[nsbException+"ExceptionType"], Message: h[nsbException+"Message"], Stack: h[nsbException+"StackTrace"],
		First: wire.ParseTime(h[nsbDelayed+".Timestamp"]), Last: wire.ParseTime(h[nsbTime]), Queue: h[nsbQueue],
		Handler: h["NServiceBus.ProcessingEndpoint"], Host: cmp.Or(h[nsbMachine], h["$.diagnostics.hostdisplayname"]),
	}
	if r.Queue == "" { // an endpoint's queue has its name, unless that is overridden
		r.Guess.Key = r.Handler
		if r.Handler == m.WorkQueue {
			r.Queue = r.Handler
		}
	}
	// Present releases take the counts off before they move a message.
	if hasAny(h, nsbDelayed, nsbImmediate) {
		r.Attempts = 1 + wire.Count(h[nsbDelayed]) + wire.Count(h[nsbImmediate])
	}
	// Other transports write QUEUE@MACHINE and QUEUE@[SCHEMA], but a queue on RabbitMQ may have an @ of its own.
	if queue, place, found := strings.Cut(r.Queue, "@"); found && r.Queue != m.WorkQueue &&
		(h[nsbMachine] == "" || strings.EqualFold(place, h[nsbMachine]) || strings.HasPrefix(place, "[") || queue == r.Handler) {
		r.Queue = queue
	}
	return r, true
}

// clearNServiceBus removes what ServiceControl does for a retry, and the count of older releases.
func clearNServiceBus(headers map[string]string) {
	deletePrefixed(headers, nsbQueue, nsbTime, nsbException, nsbDelayed, nsbImmediate, "ServiceControl.EditOf")
}
