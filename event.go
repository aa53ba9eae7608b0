package millrace

import "time"

// EventKind says what an [Event] reports.
type EventKind string

// Events about connections and consumers.
const (
	EventConnected     EventKind = "connected"      // after a loss, Duration is the gap
	EventConnectFailed EventKind = "connect_failed" // one round over all URLs failed
	EventDisconnected  EventKind = "disconnected"
	EventBlocked       EventKind = "blocked" // the broker is short of memory or disk and reads no publishes
	EventUnblocked     EventKind = "unblocked"
	EventInterrupted   EventKind = "interrupted" // a consumer stopped, or could not start again
	EventRecovered     EventKind = "recovered"   // a consumer is back, with its topology; Duration is the gap
)

// Events about a connection that has logged in with an OAuth 2 token.
const (
	EventRenewed       EventKind = "renewed"        // the broker has a newer token
	EventRenewalFailed EventKind = "renewal_failed" // the old one stays in use; Err says why
)

// Events about one message.
const (
	EventProcessed EventKind = "processed" // an attempt has ended; Duration is the handler's time, and Err its failure
	EventRetried   EventKind = "retried"   // Duration is the delay
	EventParked    EventKind = "parked"
	EventDropped   EventKind = "dropped"  // given up, as configured
	EventRejected  EventKind = "rejected" // left to the queue's own dead-letter exchange, as configured
	EventDuplicate EventKind = "duplicate"
	EventHeld      EventKind = "held"      // its retry or dead-letter queue refused it; it is kept and offered again
	EventSuspected EventKind = "suspected" // a process died while it ran, so it will run alone
	EventAbandoned EventKind = "abandoned" // its handler outlived the timeout and still runs
	EventPanicked  EventKind = "panicked"
)

// Events about a queue that is consumed in order.
const (
	EventKeyBlocked  EventKind = "key_blocked"   // with Order.Block: its message would have been parked, so the key waits
	EventOrderAtRisk EventKind = "order_at_risk" // something outside this process can break the order; Err says what
)

// Events about the broker's set-up and state. Err is a [Hazard].
const (
	EventHazard     EventKind = "hazard"      // one has been found
	EventHazardGone EventKind = "hazard_gone" // it is no longer there
)

// Events about a circuit breaker.
const (
	EventBreakerOpened     EventKind = "breaker_opened"
	EventBreakerHalfOpened EventKind = "breaker_half_opened"
	EventBreakerClosed     EventKind = "breaker_closed"
)

// Event is one entry in the diagnostics stream, which also feeds the log.
// Fields that do not apply to its Kind are zero.
//
// An OnEvent function is called from many goroutines, outside any lock, on the
// path of the work that it reports: it should return quickly.
type Event struct {
	Kind EventKind
	Time time.Time

	Connection string // the connection's name, ending in its role
	Shard      string
	Address    string // the broker's host and port

	Queue     string
	Handler   string
	MessageID string
	OrderKey  string
	Attempt   int
	Reason    Reason
	Category  Category

	Duration time.Duration
	Err      error
}
