package link

import (
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

const closeGrace = time.Second

// Conn is one AMQP connection.
type Conn struct {
	*amqp.Connection
	Address string
	sock    *socket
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

// FrameMax is the frame size agreed with the broker.
func (c *Conn) FrameMax() int { return c.Config.FrameSize }

// Batch merges the writes made during send into few system calls. send must
// not wait for an answer from the broker.
func (c *Conn) Batch(send func()) {
	c.sock.cork()
	defer c.sock.uncork()
	send()
}
