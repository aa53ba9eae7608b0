package millrace

import (
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/wire"
)

// Failure is what a dead letter says about how it came to be parked.
type Failure struct {
	Reason   Reason   `json:"reason"`
	Category Category `json:"category"`
	Error    string   `json:"error"`           // at most 4 KiB
	Stack    string   `json:"stack,omitempty"` // of a panic, at most 8 KiB
	Attempts int      `json:"attempts"`

	First time.Time `json:"first_failure,omitzero"`
	Last  time.Time `json:"last_failure,omitzero"`

	Queue      string `json:"queue"`
	Exchange   string `json:"exchange"` // with RoutingKey, the route by which it first reached Queue
	RoutingKey string `json:"routing_key"`

	// OrderKey is its key under a router.Order, cut to 1 KiB.
	OrderKey string `json:"order_key,omitempty"`

	Handler string `json:"handler,omitempty"`
	Host    string `json:"host,omitempty"`
	Worker  string `json:"worker,omitempty"` // process id, then the worker's number if there is a pool
	Version string `json:"version,omitempty"`
}

// FailureOf reads the cause from a message that Millrace parked. It reports
// false for any other message.
func FailureOf(msg *message.Message) (Failure, bool) {
	md := msg.Metadata
	if md[HeaderFailureReason] == "" {
		return Failure{}, false
	}
	return Failure{
		Reason:     Reason(md[HeaderFailureReason]),
		Category:   Category(md[HeaderFailureCategory]),
		Error:      md[HeaderFailureError],
		Stack:      md[HeaderFailureStack],
		Attempts:   wire.Count(md[HeaderFailureAttempts]),
		First:      wire.ParseTime(md[HeaderFirstFailure]),
		Last:       wire.ParseTime(md[HeaderLastFailure]),
		Queue:      md[HeaderWorkQueue],
		Exchange:   md[HeaderOriginalExchange],
		RoutingKey: md[HeaderOriginalRoutingKey],
		OrderKey:   md[HeaderFailureOrderKey],
		Handler:    md[HeaderFailureHandler],
		Host:       md[HeaderFailureHost],
		Worker:     md[HeaderFailureWorker],
		Version:    md[HeaderFailureVersion],
	}, true
}
