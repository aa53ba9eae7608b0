package link

import (
	"context"

	"github.com/millrace-go/millrace"
)

func IsFatal(err error) bool { return isFatal(err) }

// DialOnce makes one round of attempts and drops any connection that it gets.
func DialOnce(ctx context.Context, c millrace.Connection) error {
	conn, err := newSettings(c, "test").dialAny(ctx)
	if err == nil {
		conn.Abort()
	}
	return err
}

// WriteFrame sends a frame as if amqp091-go had written it.
func (c *Conn) WriteFrame(frame []byte) error {
	_, err := c.sock.Write(frame)
	return err
}
