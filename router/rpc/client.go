package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

// ErrClosed is the failure of a call on a client that was closed.
var ErrClosed = errors.New("rpc: the client is closed")

// ClientConfig sets up a [Client]. Only Connection is required.
type ClientConfig struct {
	// Connection says how to reach the broker.
	Connection millrace.Connection

	// ContentType is how requests are encoded: JSON, msgpack, text, bytes, protobuf or a
	// registered codec. A []byte request is always sent as it is. Default: "application/json".
	ContentType string

	// Compression compresses large requests, and lets servers compress replies of 1 KiB
	// and more. Upgrade the servers first. Default: none.
	Compression publisher.Compression

	// Timeout bounds a call whose context has no deadline. Default: 30 s.
	Timeout time.Duration

	// Fast sends requests transient and unconfirmed, and servers answer in kind.
	// Use it with a classic queue. A broker restart loses such a request, which
	// is then sent again; one that a full queue refuses times out.
	Fast bool

	// Queues are declared on each connection, so that a call waits for a server
	// that has not started yet. They must be as the server has them. Default: a
	// call to a queue that does not exist fails at once.
	Queues []topology.Queue

	// Telemetry says where spans and metrics go. Default: the global providers.
	Telemetry millrace.Telemetry

	// Logger and OnEvent receive the connection's events. Default: slog's default logger.
	Logger  *slog.Logger
	OnEvent func(millrace.Event)
}

// Client makes calls, over a connection of its own with a channel for each queue's
// requests and one for all replies. So a handler can make calls, during a drain too. It is
// safe for concurrent use, and must be closed.
type Client struct {
	config ClientConfig
	report report.Reporter
	links  link.Pool
	outbox chan *call                      // to whichever shard is free
	limit  atomic.Pointer[link.LimitError] // why the last session could not begin

	life    context.Context
	stop    context.CancelCauseFunc
	senders sync.WaitGroup

	mu      sync.Mutex
	waiting map[string]*call // by correlation id
}

// NewClient starts connecting and returns at once. It fails only on a wrong config.
func NewClient(config ClientConfig) (*Client, error) {
	config.ContentType, config.Timeout = cmp.Or(config.ContentType, codec.JSONType), cmp.Or(config.Timeout, 30*time.Second)
	err := config.Connection.Validate()
	for _, q := range config.Queues {
		err = cmp.Or(err, q.Validate())
	}
	if unsupported := codec.Check(config.ContentType); unsupported != nil {
		err = cmp.Or(err, fmt.Errorf("rpc: ClientConfig.ContentType: %w", unsupported))
	}
	if wrong := codec.Compression(config.Compression).Validate(); wrong != nil {
		err = cmp.Or(err, fmt.Errorf("rpc: ClientConfig.%w", wrong))
	}
	if config.Timeout < time.Millisecond {
		err = cmp.Or(err, fmt.Errorf("rpc: ClientConfig.Timeout is %v: use a duration such as 5*time.Second, or 0 for the default", config.Timeout))
	}
	if err != nil {
		return nil, err
	}

	c := &Client{config: config, outbox: make(chan *call), waiting: map[string]*call{}}
	c.report = report.Reporter{Logger: config.Logger, OnEvent: config.OnEvent, Telemetry: telemetry.New(config.Telemetry)}
	c.life, c.stop = context.WithCancelCause(context.Background())
	c.links = link.OpenAll(config.Connection, "rpc", c.report)
	for _, l := range c.links {
		c.senders.Go(func() { c.run(l) })
	}
	return c, nil
}

// trouble says why no request can be sent, if that is known.
func (c *Client) trouble() error {
	if limit := c.limit.Load(); limit != nil {
		return limit
	}
	return c.links.Trouble()
}

// Close fails the calls that are waiting with [ErrClosed], and disconnects. Close
// it after any router whose handlers use it.
func (c *Client) Close() error {
	c.stop(ErrClosed)
	c.links.Close(context.Background())
	c.senders.Wait()
	return nil
}
