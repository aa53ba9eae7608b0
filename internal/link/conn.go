package link

import (
	"cmp"
	"errors"
	"net"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

const closeGrace = time.Second

// Conn is one AMQP connection.
type Conn struct {
	*amqp.Connection
	Address string
	Opened  time.Time
	sock    *socket

	channels channels
}

// Close says goodbye to the broker, and cuts the socket if that takes a second.
func (c *Conn) Close() {
	timer := time.AfterFunc(closeGrace, c.Abort)
	defer timer.Stop()
	_ = c.Connection.Close() // it is gone either way
	c.Abort()
}

// Abort cuts the socket, which fails every call that is stuck on it.
func (c *Conn) Abort() { c.sock.abort() }

// Cut is [Conn.Abort] with the cause that the link is to report.
func (c *Conn) Cut(cause error) { _ = c.sock.fail(cause) }

// lossCause prefers what the broker said, and then the socket's first failure:
// the library may report a write that failed only as a consequence.
func (c *Conn) lossCause(reported *amqp.Error) error {
	reported = cmp.Or(reported, amqp.ErrClosed)
	if err := c.sock.failure(); err != nil && !reported.Server && !errors.Is(err, net.ErrClosed) {
		return err
	}
	return reported
}

// FrameMax is the frame size agreed with the broker.
func (c *Conn) FrameMax() int { return c.Config.FrameSize }

// Batch merges the writes made during send into few system calls. send must
// not wait for an answer from the broker.
func (c *Conn) Batch(send func()) {
	c.sock.cork()
	defer c.sock.uncork()
	send()
}
