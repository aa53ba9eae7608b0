// Package rpc is typed request-reply over RabbitMQ. A server is a handler on a
// router, with its middlewares, shutdown and traces; see [Serve]. A [Client] makes
// any number of concurrent calls; see [Call].
//
// Both follow the plain convention of reply-to and correlation id, so either side
// can be another library's.
package rpc

import (
	"fmt"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// Headers that go beyond the plain convention.
const (
	// HeaderDeadline on a request is when its caller stops waiting, in RFC 3339.
	HeaderDeadline = wire.HeaderDeadline

	// These mark a reply that reports a failure.
	HeaderError    = "x-rpc-error"
	HeaderReason   = "x-rpc-reason"
	HeaderCategory = "x-rpc-category"
)

// Error is a server's final failure. The request is in its dead-letter queue.
// For clients that read no headers, the reply's body is {"error": Error}.
type Error struct {
	Reason   millrace.Reason   `json:"reason"`
	Category millrace.Category `json:"category"`
	Message  string            `json:"message"`
}

func (e *Error) Error() string {
	return fmt.Sprintf("rpc: the server failed (%s): %s", e.Reason, e.Message)
}
