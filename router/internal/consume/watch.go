package consume

import (
	"errors"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

const watchEvery = 5 * time.Second

// watch does what the broker sends no notice for: it finds suspects that another
// replica left, and side queues that were deleted.
func (c *consumer) watch(s *session) {
	if c.config.DeadLetters {
		return
	}
	plan, _ := c.layout.Plan() // it was declared, so it is valid
	queues := []string{c.source, c.layout.SuspectsQueue()}
	for _, q := range plan.Queues {
		if q.Role == topology.RoleRetry || q.Role == topology.RoleDeadLetter {
			queues = append(queues, q.Name)
		}
	}
	var last string
	for backoff.Sleep(s.ctx, watchEvery) {
		err := c.repair(s.conn, queues)
		if err != nil && err.Error() != last && s.ctx.Err() == nil {
			c.report.Log().Error("millrace: a side queue is missing", "queue", c.source, "error", err)
			last = err.Error()
		}
	}
}

func (c *consumer) repair(conn *link.Conn, queues []string) error {
	defer c.bound(conn)()
	if e, ok := errors.AsType[*amqp.Error](c.inspect(conn, queues...)); ok && e.Code == amqp.NotFound {
		return c.layout.DeclareOn(conn.Channel)
	}
	return nil
}

// inspect checks that the queues exist, and notes whether there are suspects.
func (c *consumer) inspect(conn *link.Conn, queues ...string) error {
	channel, err := conn.Channel()
	if err != nil {
		return err
	}
	defer channel.Close() //nolint:errcheck // a refusal has closed it already
	for _, name := range queues {
		q, err := channel.QueueDeclarePassive(name, true, false, false, false, nil)
		if err != nil {
			return err
		}
		if name == c.source {
			c.mail.drained.Store(q.Messages == 0)
		}
		if name == c.layout.SuspectsQueue() && q.Messages > 0 {
			c.mail.suspects.Store(true)
			c.mail.ring()
		}
	}
	return nil
}

func (c *consumer) warnOfBrokerLimits() {
	if c.layout.Declare != topology.Everything && c.layout.Type == topology.Quorum && !c.config.DeadLetters {
		c.report.Log().Warn(wire.BrokerLimitsWarning, "queue", c.source, "policy", wire.DeliveryLimitPolicy(c.source))
	}
}
