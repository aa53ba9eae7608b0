// Package rpc is typed request-reply over RabbitMQ. A server is a handler on a
// router, with its middlewares, shutdown and traces; see [Serve]. A [Client] makes
// any number of concurrent calls; see [Call].
//
// Both follow the plain convention of reply-to and correlation id, so either side
// can be another library's.
package rpc

import "github.com/millrace-go/millrace/internal/wire"

// Headers that go beyond the plain convention.
const (
	// HeaderDeadline on a request is when its caller stops waiting, in RFC 3339.
	HeaderDeadline = wire.HeaderDeadline

	// HeaderAcceptEncoding on a request lets the server compress the reply: "gzip", "deflate" or "zstd".
	HeaderAcceptEncoding = wire.HeaderAcceptEncoding

	// These mark a reply that reports an [Error].
	HeaderError    = "x-rpc-error"
	HeaderReason   = "x-rpc-reason"
	HeaderCategory = "x-rpc-category"
	HeaderCode     = "x-rpc-code" // only if there is a [Code]
)
