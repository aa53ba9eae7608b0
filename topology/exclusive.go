package topology

import (
	"github.com/rabbitmq/amqp091-go"
)

// DeclareExclusiveOn declares, in place of q's layout, one queue of this name with
// q's bindings. The broker deletes it when the connection ends.
func (q Queue) DeclareExclusiveOn(open func() (*amqp091.Channel, error), name string) error {
	if err := q.Validate(); err != nil {
		return err
	}
	var plan Plan
	for _, b := range q.WithDefaults().Bindings {
		plan.bind(name, b)
	}
	d := declarer{open: open}
	defer d.close()
	err := d.call(func(ch *amqp091.Channel) error {
		_, err := ch.QueueDeclare(name, false, false, true, false, amqp091.Table{argQueueType: Classic.String()})
		return err
	})
	if err != nil {
		return explain("declaring "+resource{queueResource, name}.String(), "configure on it", err)
	}
	if err := d.apply(Plan{Exchanges: plan.Exchanges}, q.Declare); err != nil {
		return err
	}
	return d.bind(plan.Bindings, name)
}
