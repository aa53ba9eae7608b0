package adopt

import (
	"sync/atomic"

	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/router/internal/consume"
)

// rebinding is what a queue needs to know to restore its bindings.
type rebinding struct {
	unrepeatable atomic.Bool // its builder purges, deletes, unbinds or publishes
	exchangeLost atomic.Bool
}

// watchEffects goes round a call of the builder.
func (r *rebinding) watchEffects(conn *link.Conn) (done func()) {
	before := conn.Effects()
	return func() {
		if conn.Effects() != before {
			r.unrepeatable.Store(true)
		}
	}
}

// rebind restores the config's binding, and its exchange. Only a builder of the service's own
// knows what it binds, so that one is run again, if that is harmless.
func (q *queue) rebind(conn *link.Conn) error {
	own := q.hasOwnBuilder()
	if own && !q.unrepeatable.Load() {
		return q.build(conn, adoption.Rebinding{})
	}
	if q.params.ExchangeName == "" {
		return nil
	}
	channel, err := conn.Channel()
	if err != nil {
		return err
	}
	if own && !q.exchangeLost.Load() { // the config's binding is only a guess at the builder's
		err = channel.ExchangeDeclarePassive(q.params.ExchangeName, "", true, false, false, false, nil)
	} else {
		err = channel.QueueBind(q.name(), q.params.RoutingKey, q.params.ExchangeName, false, q.cfg.QueueBind.Arguments)
	}
	_ = channel.Close() // a refusal has closed it already
	switch missing := consume.IsMissingExchange(err); {
	case missing && !own:
		return q.build(conn, q.logger)
	case missing || err == nil:
		q.exchangeLost.Store(missing)
	}
	return err
}
