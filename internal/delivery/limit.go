package delivery

import (
	"fmt"

	"github.com/millrace-go/millrace"
)

// NearLimit returns the cause for parking a message that has gone back to its queue so many
// times, if the queue's delivery limit is about to delete it. A limit of 0 is none.
func NearLimit(returns, limit int) error {
	// One fault can add 3 to the count. Above the limit, a policy has lifted it.
	if limit == 0 || returns < max(limit-3, (limit+1)/2) || returns > limit {
		return nil
	}
	return &millrace.PermanentError{Reason: millrace.ReasonDeliveryLimit, Err: fmt.Errorf(
		"it has gone back to the queue %d times, at restarts, pauses or handovers, and the broker drops it after %d from this quorum queue: "+
			"with an Order, lift that limit and use VerifyOnly; without one, turn CrashTracing on, which sets such a message aside; "+
			"or let Millrace declare the queue as Quorum", returns, limit)}
}
