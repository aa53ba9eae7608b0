package publisher

import (
	"context"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/topology"
)

// standIn is the test kit, in the broker's place.
type standIn interface {
	Declare(...topology.Queue) error
	Publish(ctx context.Context, exchange, key string, delay time.Duration, p amqp.Publishing) error
}

// sendToStandIn answers e at once.
func (p *Publisher) sendToStandIn(ctx context.Context, e *entry) {
	p.mu.Lock()
	closing := p.closing
	p.mu.Unlock()
	if closing {
		e.resolve(ErrClosed, nil)
	} else if err := p.standIn.Publish(ctx, e.destination(), e.key, e.delay, e.publishing); err != nil {
		e.resolve(ErrRefused, err)
	} else {
		e.resolve(nil, nil)
	}
}
