package publisher

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/standin"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// Config sets up a [Publisher]. Only Connection is required.
type Config struct {
	// Connection says how to reach the broker.
	Connection millrace.Connection

	// Exchange is where messages go, with the topic as their routing key. It is
	// not declared. Default: none, so the topic is a queue's name.
	Exchange string

	// Buffer bounds the messages that await their outcome.
	Buffer Buffer

	// AllowUnroutable lets the broker discard a message that no queue is bound
	// for, as suits events that may have no listener. A missing exchange is
	// still an error. Default: such a message fails with [ErrUnroutable].
	AllowUnroutable bool

	// Compression compresses large bodies. Default: none.
	Compression Compression

	// Ladder holds delayed messages. Nothing of it is declared until one is
	// sent. Default: the one that the vhost's services share.
	Ladder topology.Ladder

	// CloseTimeout is how long [Publisher.Close] waits for messages in the
	// buffer. Default: 5 s.
	CloseTimeout time.Duration

	// Telemetry says where spans and metrics go. Default: the global providers.
	Telemetry millrace.Telemetry

	// Logger receives the connection's events. Default: slog's default logger.
	Logger *slog.Logger

	// OnEvent observes the same events. The connection waits for it, so it must
	// not wait for the publisher. Default: none.
	OnEvent func(millrace.Event)
}

// Buffer bounds the messages that a [Publisher] holds: those that wait to be
// sent and those that wait for their confirm.
type Buffer struct {
	// Messages is how many it holds. Default: 1,000.
	Messages int

	// Bytes is how much payload and metadata it holds. A larger message is let
	// in when it can be alone. Default: 64 MiB.
	Bytes int64

	// MaxAge is the time from the call to a message's outcome, any wait for
	// room included. Default: 30 s.
	MaxAge time.Duration

	// FailWhenFull answers [ErrBufferFull] when there is no room. Default: the
	// caller waits.
	FailWhenFull bool
}

func (c Config) withDefaults() Config {
	c.Buffer.Messages = cmp.Or(c.Buffer.Messages, 1000)
	c.Buffer.Bytes = cmp.Or(c.Buffer.Bytes, 64<<20)
	c.Buffer.MaxAge = cmp.Or(c.Buffer.MaxAge, 30*time.Second)
	c.CloseTimeout = cmp.Or(c.CloseTimeout, 5*time.Second)
	c.Ladder = c.Ladder.WithDefaults()
	return c
}

func (c Config) validate() error {
	if err := cmp.Or(standin.Validate(c.Connection), c.Ladder.Validate()); err != nil {
		return err
	}
	if err := wire.CheckShort("Config.Exchange", c.Exchange); err != nil {
		return fmt.Errorf("publisher: %w: use a shorter name", err)
	}
	if err := codec.Compression(c.Compression).Validate(); err != nil {
		return fmt.Errorf("publisher: Config.%w", err)
	}
	switch b := c.Buffer; {
	case b.Messages < 0:
		return fmt.Errorf("publisher: Config.Buffer.Messages is %d: use a positive number, or 0 for the default", b.Messages)
	case b.Bytes < 0:
		return fmt.Errorf("publisher: Config.Buffer.Bytes is %d: use a positive number, or 0 for the default", b.Bytes)
	case b.MaxAge < time.Millisecond:
		return fmt.Errorf("publisher: Config.Buffer.MaxAge is %v: use a duration such as 30*time.Second, or 0 for the default", b.MaxAge)
	case c.CloseTimeout < time.Millisecond:
		return fmt.Errorf("publisher: Config.CloseTimeout is %v: use a duration such as 5*time.Second, or 0 for the default", c.CloseTimeout)
	}
	return nil
}
