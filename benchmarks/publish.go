package main

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/benchmarks/internal/bed"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

// send returns once the messages are confirmed.
type send func(queue string, msgs ...*message.Message) error

// sender connects, and lends use a way to send.
type sender func(use func(send) error) error

// publishers gives Watermill its own number of messages, since it can be far slower.
func (b *bench) publishers(callers, batch, n, forWatermill int) []client {
	return []client{
		{ours, b.publish(callers, batch, n, b.ourSender)},
		{documented, b.publish(callers, batch, min(forWatermill, 1500), b.watermillSender(0))},
		{tuned, b.publish(callers, batch, forWatermill, b.watermillSender(callers))},
		{raw, b.publish(callers, batch, n, b.rawSender)},
	}
}

func (b *bench) publish(callers, batch, n int, connect sender) trial {
	return func(ctx context.Context) (sample, error) {
		each := max(b.count(n)/callers/batch, 1)
		total := callers * each * batch
		return b.withQueue(ctx, func(queue topology.Queue) (s sample, err error) {
			err = connect(func(publish send) error {
				if err := publish(queue.Name, b.newMessage(0)); err != nil { // connects, and is not timed
					return err
				}
				calls, errs := make([]time.Duration, callers*each), make([]error, callers)
				var running sync.WaitGroup
				start := read()
				for caller := range callers {
					running.Go(func() { errs[caller] = b.call(ctx, publish, queue.Name, batch, calls[caller*each:][:each]) })
				}
				running.Wait()
				s = read().since(start, total).withLatencies(calls)
				return errors.Join(slices.Compact(errs)...)
			})
			return s, errors.Join(err, b.Expect(queue.Name, total+1))
		})
	}
}

// call times one call for each item of took.
func (b *bench) call(ctx context.Context, publish send, queue string, batch int, took []time.Duration) error {
	msgs := make([]*message.Message, batch)
	for call := range took {
		for i := range msgs {
			msgs[i] = message.NewMessage(watermill.NewUUID(), b.body)
		}
		began := time.Now()
		if err := errors.Join(ctx.Err(), publish(queue, msgs...)); err != nil {
			return err
		}
		took[call] = time.Since(began)
	}
	return nil
}

func (b *bench) ourSender(use func(send) error) error {
	pub, err := publisher.New(publisher.Config{Connection: b.Connection(), Logger: bed.Quiet})
	if err != nil {
		return err
	}
	return errors.Join(use(pub.Publish), pub.Close())
}

// watermillSender opens a channel for each call unless it has a pool.
func (b *bench) watermillSender(pool int) sender {
	return func(use func(send) error) error {
		config := wamqp.NewDurableQueueConfig(b.URL)
		config.Publish.ConfirmDelivery, config.Publish.ChannelPoolSize = true, pool
		pub, err := wamqp.NewPublisher(config, watermill.NopLogger{})
		if err != nil {
			return err
		}
		return errors.Join(use(pub.Publish), pub.Close())
	}
}

// rawSender pipelines on one channel, and writes the same properties. It does
// not ask for routing to be checked, and has no deadline and no reconnection.
func (b *bench) rawSender(use func(send) error) error {
	return b.withRawChannel(func(ch *amqp.Channel) error {
		if err := ch.Confirm(false); err != nil {
			return err
		}
		return use(func(queue string, msgs ...*message.Message) (err error) {
			confirms := make([]*amqp.DeferredConfirmation, len(msgs))
			for i, msg := range msgs {
				confirms[i], err = ch.PublishWithDeferredConfirm("", queue, false, false, amqp.Publishing{
					DeliveryMode: amqp.Persistent, MessageId: msg.UUID, Body: msg.Payload,
					Headers: amqp.Table{wamqp.DefaultMessageUUIDHeaderKey: msg.UUID},
				})
				if err != nil {
					return err
				}
			}
			if slices.ContainsFunc(confirms, func(c *amqp.DeferredConfirmation) bool { return !c.Wait() }) {
				return errors.New("the broker refused a message")
			}
			return nil
		})
	})
}
