package topology

import (
	"slices"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/probe"
	"github.com/millrace-go/millrace/internal/wire"
)

// prober finds out for a Builder what exists. A probe closes its channel, and a builder is lent
// just one, so it has a connection of its own. Without that it finds nothing.
type prober struct{ conn *amqp091.Connection }

// newProber dials as watermill-amqp does, unless declaring the queue leaves nothing to find out.
func newProber(q Queue, config wamqp.ConnectionConfig) (p prober) {
	// A subscriber that was given its connection may have no address.
	if config.AmqpURI == "" || q.Declare == Everything && q.Type != Plain && len(q.Bindings) == 0 {
		return p
	}
	settings := amqp091.Config{Locale: "en_US"}
	if config.AmqpConfig != nil {
		settings = *config.AmqpConfig
	}
	if config.TLSConfig != nil {
		settings.TLSClientConfig = config.TLSConfig
	}
	if conn, err := amqp091.DialConfig(config.AmqpURI, settings); err == nil {
		p.conn = conn
	}
	return p
}

func (p prober) close() {
	if p.conn != nil {
		_ = p.conn.Close() // every request has been answered
	}
}

// fit refuses streams and wrong kinds. It returns the plan, with the exchanges marked as
// Existing that can be bound to but not declared.
func (p prober) fit(plan Plan, mode DeclareMode) (Plan, error) {
	if p.conn == nil {
		return plan, nil
	}
	plan.Exchanges = slices.Clone(plan.Exchanges)
	for i, exchange := range plan.Exchanges {
		if mode == VerifyOnly || !plan.onlyFeedsWork(exchange) {
			continue
		}
		if exchange.Existing {
			if err := checkKind(p.conn.Channel, exchange); err != nil {
				return plan, err
			}
			continue
		}
		// If this fails, so does the declaration, which says why.
		d, _ := probe.Exchange(p.conn.Channel, exchange.Name, string(exchange.Kind))
		plan.Exchanges[i].Existing = d.Name != "" && d.Name != argKind || d.Forbidden
	}
	return plan, refuseStreams(p.conn.Channel, plan, mode)
}

// noteLimit tells the middlewares when the broker would delete a message of the work queue.
// It reports whether the queue is a quorum queue.
func (p prober) noteLimit(q Queue, config wamqp.Config) (quorum bool) {
	if p.conn == nil || q.Declare == Everything && q.Type != Plain {
		return false
	}
	guess := q.plan().work().Arguments
	if q.Declare == SideQueuesOnly {
		guess = config.Queue.Arguments
	}
	found, err := probe.Describe(p.conn.Channel, q.Name, guess)
	if err != nil {
		return false
	}
	limit := found.DeliveryLimit(wire.Text(p.conn.Properties["version"]))
	if _, _, keeps := found.DeadLetters(); keeps {
		limit = 0
	}
	adoption.Built.SetLimit(q.Name, limit)
	return found.Type == probe.Quorum
}

func (p Plan) work() PlannedQueue {
	return p.Queues[slices.IndexFunc(p.Queues, func(q PlannedQueue) bool { return q.Role == RoleWork })]
}
