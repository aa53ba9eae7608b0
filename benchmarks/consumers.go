package main

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/benchmarks/internal/bed"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// fullStack is the front door, with the JSON check and dedup on.
func (b *bench) fullStack(workers int) consumer { return b.inOrder(workers, nil) }

// inOrder is fullStack with an order, unless that is nil.
func (b *bench) inOrder(workers int, order *router.Order) consumer {
	return func(ctx context.Context, queue topology.Queue, handle func(string) error) error {
		return b.route(ctx, queue, func(r *router.Router, c router.Consumer) error {
			c.Workers, c.Order = workers, order
			return r.Handle(c, func(msg *message.Message) error { return handle(msg.UUID) })
		})
	}
}

// route runs a router until ctx ends. register is given a consumer with the JSON check and dedup on.
func (b *bench) route(ctx context.Context, queue topology.Queue, register func(*router.Router, router.Consumer) error) error {
	r, err := router.New(router.Config{Connection: b.Connection(), Telemetry: b.telemetry, Logger: bed.Quiet})
	if err != nil {
		return err
	}
	if err := register(r, router.Consumer{Queue: queue, Poison: middleware.PoisonConfig{JSON: true}, Dedup: &middleware.DedupConfig{}}); err != nil {
		return errors.Join(err, r.Close())
	}
	return r.Run(ctx)
}

// declared leaves the queue as it is, so that every client gets the same kind.
type declared struct{ wamqp.TopologyBuilder }

func (declared) BuildTopology(*amqp.Channel, wamqp.BuildTopologyParams, wamqp.Config, watermill.LoggerAdapter) error {
	return nil
}

// stringsOnly keeps the default marshaler from refusing the x-delivery-count that
// RabbitMQ 3.10 may put on a first delivery.
type stringsOnly struct{ wamqp.DefaultMarshaler }

func (m stringsOnly) Unmarshal(d amqp.Delivery) (*message.Message, error) {
	delete(d.Headers, "x-delivery-count")
	return m.DefaultMarshaler.Unmarshal(d)
}

// watermillConsumer has no middleware. Its subscriber takes one message at a
// time, so concurrency means registering the handler many times.
func (b *bench) watermillConsumer(handlers, prefetch int) consumer {
	return func(ctx context.Context, queue topology.Queue, handle func(string) error) error {
		config := wamqp.NewDurableQueueConfig(b.URL)
		config.Consume.Qos.PrefetchCount, config.TopologyBuilder, config.Marshaler = prefetch, declared{}, stringsOnly{}
		sub, err := wamqp.NewSubscriber(config, watermill.NopLogger{})
		if err != nil {
			return err
		}
		r := message.NewDefaultRouter(nil)
		for i := range handlers {
			r.AddNoPublisherHandler(strconv.Itoa(i), queue.Name, sub, func(msg *message.Message) error { return handle(msg.UUID) })
		}
		return errors.Join(r.Run(ctx), sub.Close())
	}
}

// rawConsumer acks batch messages in one frame. More than 1 is safe only with one worker.
func (b *bench) rawConsumer(workers, prefetch int, batch uint64) consumer {
	return func(ctx context.Context, queue topology.Queue, handle func(string) error) error {
		return b.withRawChannel(func(ch *amqp.Channel) error {
			if err := ch.Qos(prefetch, 0, false); err != nil {
				return err
			}
			deliveries, err := ch.ConsumeWithContext(ctx, queue.Name, "", false, false, false, false, nil)
			if err != nil {
				return err
			}
			errs := make([]error, workers)
			var running sync.WaitGroup
			for i := range workers {
				running.Go(func() { errs[i] = work(deliveries, handle, batch) })
			}
			running.Wait()
			return errors.Join(errs...)
		})
	}
}

func work(deliveries <-chan amqp.Delivery, handle func(string) error, batch uint64) error {
	var unacked amqp.Delivery
	for d := range deliveries {
		if err := handle(d.MessageId); err != nil {
			return err
		}
		if unacked = d; d.DeliveryTag%batch == 0 {
			if err := d.Ack(batch > 1); err != nil {
				return err
			}
			unacked.DeliveryTag = 0
		}
	}
	if unacked.DeliveryTag == 0 {
		return nil
	}
	return unacked.Ack(true)
}

// withRawChannel has a connection of its own, as the other clients do.
func (b *bench) withRawChannel(use func(*amqp.Channel) error) error {
	own, err := bed.Dial(b.URL)
	if err != nil {
		return err
	}
	defer own.Close()
	return own.WithChannel(use)
}

// recovery stages an outage long enough for the backoff to reach its limit.
func (b *bench) recovery(ctx context.Context) (sample, error) {
	relay, err := b.NewRelay()
	if err != nil {
		return nil, err
	}
	defer relay.Close()
	relayed := *b
	relayed.Broker = &bed.Broker{URL: relay.URL}
	return b.withQueue(ctx, func(queue topology.Queue) (sample, error) {
		ctx, stop := context.WithCancel(ctx)
		handled, ended := make(chan time.Time, 16), make(chan error, 1)
		go func() {
			defer stop()
			ended <- relayed.fullStack(b.Workers)(ctx, queue, func(string) error { handled <- time.Now(); return nil })
		}()
		await := func() (at time.Time) {
			select {
			case at = <-handled:
			case <-ctx.Done():
			}
			return at
		}

		err := b.fill(queue.Name, 1)
		await()
		relay.SetDown(true)
		err = errors.Join(err, b.fill(queue.Name, 2)) // the first is a duplicate
		time.Sleep(time.Duration(min(b.Scale, 1) * float64(4*time.Second)))
		relay.SetDown(false)
		back := time.Now()
		took := await().Sub(back)
		err = errors.Join(err, ctx.Err())
		stop()
		return sample{p50: took.Seconds() * 1000}, errors.Join(err, <-ended)
	})
}
