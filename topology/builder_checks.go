package topology

import (
	"errors"
	"fmt"
	"maps"
	"time"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/wire"
)

// checkMisnamed is for a subscription whose queue has no layout here. It refuses one that
// a layout was evidently meant for. If the broker has that layout's queue, another handler may
// be about to subscribe to it, so the stack has to judge by its messages.
func (b *builder) checkMisnamed(ch *amqp091.Channel, params wamqp.BuildTopologyParams) error {
	if _, listed := adoption.Built.OfQueue(params.QueueName); listed { // by another Builder
		return nil
	}
	d := &declarer{channel: ch}
	for _, wrong := range [...]struct{ what, name string }{{"topic", params.Topic}, {"exchange", params.ExchangeName}} {
		subscribed, _ := adoption.Built.OfQueue(wrong.name)
		if b.layouts[wrong.name] != nil && subscribed == 0 && d.check(resource{queueResource, wrong.name}, VerifyOnly) != nil {
			return fmt.Errorf("topology: Queue.Name is %q, which is the %s, but this config consumes that from queue %q: set Queue.Name to %[3]q, "+
				"or if the service has both queues, take the Builder off this config", wrong.name, wrong.what, params.QueueName)
		}
	}
	return nil
}

// checkSubscriber refuses what watermill-amqp's subscriber cannot safely do with q.
func checkSubscriber(q Queue, config wamqp.Config) error {
	var problems []error
	if err := probeMarshaler(config.Marshaler, q.Name); err != nil {
		problems = append(problems, fmt.Errorf("topology: queue %q: Marshaler %T cannot read a retried message, "+
			"which would loop for ever: set cfg.Marshaler = millrace.Marshaler{}: %w", q.Name, config.Marshaler, err))
	}
	if config.Queue.AutoDelete || config.Queue.Exclusive {
		problems = append(problems, fmt.Errorf("topology: queue %q: with Queue.AutoDelete or Queue.Exclusive it ends with its consumer, and its side queues "+
			"would be left behind: use package router/adopt, or give it no Builder and set InProcess in its stack", q.Name))
	}
	if q.Declare == SideQueuesOnly && config.Queue.Arguments[argQueueType] == "stream" {
		problems = append(problems, fmt.Errorf("topology: queue %q: Queue.Arguments makes it a stream: %s", q.Name, wire.StreamFix))
	}
	if config.Consume.NoRequeueOnNack {
		problems = append(problems, fmt.Errorf("topology: queue %q: with Consume.NoRequeueOnNack a nack would delete "+
			"a message that could be neither retried nor parked: set it to false", q.Name))
	}
	if q.Priorities {
		problems = append(problems, fmt.Errorf("topology: queue %q: Priorities needs Millrace's subscriber, "+
			"as this one would leave three of the levels unread: remove it, or consume with Millrace's router", q.Name))
	}
	if q.Retry.Layout == RetryByReject {
		problems = append(problems, fmt.Errorf("topology: queue %q: Retry.Layout RetryByReject needs Millrace's subscriber: "+
			"use RetryByCopy, or consume with Millrace's router", q.Name))
	}
	if n := config.Consume.Qos.PrefetchCount; q.Retry.Layout == RetryInPlace && n != 1 {
		problems = append(problems, fmt.Errorf("topology: queue %q: RetryInPlace cannot keep the order with Consume.Qos.PrefetchCount %d, "+
			"since at a shutdown the message that waits is nacked, and those prefetched pass it: set it to 1, or use a router.Order", q.Name, n))
	}
	return errors.Join(problems...)
}

// probeMarshaler has m read a message of its own after a trip through a retry queue.
func probeMarshaler(m wamqp.Marshaler, queue string) error {
	if m == nil {
		return errors.New("there is none")
	}
	plain := amqp091.Delivery{RoutingKey: queue, Body: []byte("{}")}
	if sent, err := m.Marshal(message.NewMessage("millrace-probe", plain.Body)); err == nil {
		plain.Headers, plain.Body = sent.Headers, sent.Body
		plain.MessageId, plain.ContentType, plain.ContentEncoding = sent.MessageId, sent.ContentType, sent.ContentEncoding
	}
	retried := plain
	retried.Headers = amqp091.Table{
		"x-delivery-count": int64(1),
		"x-death": []any{amqp091.Table{
			"count":        int64(1),
			"reason":       "expired",
			"queue":        queue + retrySuffix,
			"time":         time.Unix(0, 0),
			"exchange":     "",
			"routing-keys": []any{queue + retrySuffix},
		}},
	}
	maps.Copy(retried.Headers, plain.Headers)

	// A marshaler that refuses the probe even without those headers wants
	// something else of a message, such as a schema, and cannot be judged.
	if _, err := m.Unmarshal(plain); err == nil {
		_, err = m.Unmarshal(retried)
		return err
	}
	return nil
}
