package consume

import (
	"cmp"
	"errors"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

const watchEvery = 5 * time.Second

var errForgotten = errors.New("the broker no longer lists any consumer on the queue")

// watch does what the broker sends no notice for. It reads the depths, and finds
// suspects that another replica left, side queues that were deleted, and a
// consumer that the broker has forgotten.
func (c *consumer) watch(s *session) {
	if !c.hasSideQueues() {
		return
	}
	var last string
	for missing := 0; backoff.Sleep(s.ctx, watchEvery); {
		consumers, err := c.repair(s.conn)
		if err != nil && err.Error() != last && s.ctx.Err() == nil {
			c.report.Log().Error("millrace: a side queue is missing", "queue", c.source, "error", err)
			last = err.Error()
		}
		c.vitals.mu.Lock()
		expected := c.vitals.window > 0
		c.vitals.mu.Unlock()
		// Once may be a consumer that is just being replaced.
		if missing++; consumers != 0 || !expected {
			missing = 0
		} else if missing == 2 {
			s.end(errForgotten)
		}
	}
}

func (c *consumer) repair(conn *link.Conn) (consumers int, err error) {
	defer c.bound(conn)()
	consumers, err = c.inspect(conn)
	if e, ok := errtype.As[*amqp.Error](err); ok && e.Code == amqp.NotFound {
		return consumers, c.layout.DeclareOn(conn.Channel)
	}
	return consumers, nil
}

// inspect looks at each queue that it may, and returns the first failure. The
// work queue's consumers are -1 if that is unknown.
func (c *consumer) inspect(conn *link.Conn) (consumers int, first error) {
	var channel *amqp.Channel
	var depths []millrace.QueueDepth
	consumers, ready := -1, false
	for _, depth := range c.watched() {
		if channel == nil || channel.IsClosed() {
			var err error
			if channel, err = conn.Channel(); err != nil {
				return consumers, err
			}
		}
		q, err := channel.QueueDeclarePassive(depth.Queue, true, false, false, false, nil)
		if first = cmp.Or(first, err); err != nil {
			continue
		}
		depth.Messages = q.Messages
		switch depths = append(depths, depth); {
		case depth.Queue == c.source:
			consumers, ready = q.Consumers, q.Messages > 0
			c.mail.drained.Store(!ready)
		case depth.Queue == c.layout.SuspectsQueue() && q.Messages > 0:
			c.mail.suspects.Store(true)
			c.mail.ring()
		}
	}
	_ = channel.Close() // a refusal may have closed it already
	c.vitals.setDepths(depths, ready)
	return consumers, first
}

func (c *consumer) warnOfBrokerLimits() {
	if c.layout.Declare != topology.Everything && c.layout.Type == topology.Quorum && c.hasSideQueues() {
		c.report.Log().Warn(wire.BrokerLimitsWarning, "queue", c.source, "policy", wire.DeliveryLimitPolicy(c.source))
	}
}
