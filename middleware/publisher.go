package middleware

import (
	"cmp"
	"context"
	"reflect"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/topology"
)

// Publisher sends the copies that stand in for a failed message. A
// *publisher.Publisher is one, whatever its Exchange.
type Publisher interface {
	// PublishTo sends msg to exactly this exchange and key. It returns nil only
	// if the broker confirmed the message and a queue took it, for the original
	// is acked on the strength of that. It returns when ctx ends.
	PublishTo(ctx context.Context, exchange, key string, msg *message.Message) error
}

// declarer is a [Publisher] that can bring back a queue that was deleted.
type declarer interface {
	Declare(ctx context.Context, queues ...topology.Queue) error
}

// Adapt makes a [Publisher] of any Watermill publisher. The topic is the name
// of the dead-letter queue. Messages of another Pub/Sub than RabbitMQ are retried in
// place, since a topic may have other subscribers.
//
// By calling it you vouch that a nil from Publish means that the message is
// stored. That is not so with watermill-amqp's publisher, which returns nil
// for a queue that does not exist; one that sends to an exchange is refused.
func Adapt(publisher message.Publisher) Publisher { return adapter{publisher} }

type adapter struct{ publisher message.Publisher }

func (a adapter) PublishTo(ctx context.Context, exchange, key string, msg *message.Message) error {
	// A Pub/Sub may deliver the copy with this context, so it must outlast a
	// Publish that succeeds.
	own, cancel := context.WithCancel(detached{context.WithoutCancel(ctx)})
	defer context.AfterFunc(ctx, cancel)()
	msg.SetContext(own)
	return a.publisher.Publish(cmp.Or(key, exchange), msg)
}

// exchangeType is that of the watermill-amqp config within the publisher, if there is one. Neither
// that package's publisher nor the adoption kit's tells it otherwise.
func (a adapter) exchangeType() string {
	v := reflect.Indirect(reflect.ValueOf(a.publisher))
	for i := 0; v.Kind() == reflect.Struct && i < v.NumField(); i++ {
		if v.Field(i).Type() == reflect.TypeFor[wamqp.Config]() {
			return v.Field(i).FieldByName("Exchange").FieldByName("Type").String()
		}
	}
	return ""
}

// detached hides what a context knows of one delivery, and keeps its other values.
type detached struct{ context.Context }

func (d detached) Value(key any) any {
	switch key.(type) {
	case flightKey, delivery.Key, routeKey:
		return nil
	}
	return d.Context.Value(key)
}
