// Breakers gives each dependency of one handler a circuit breaker of its own. When
// shipping quotes fail, orders go on at a flat rate; when payments fail, they are
// retried. The handler is in checkout.go.
//
//	make example NAME=breakers
//
// For a handler that can do nothing while a dependency is down, set
// router.Consumer.Breaker instead: it pauses the queue and spends no attempts.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func main() {
	slog.SetDefault(slog.New(slog.DiscardHandler)) // the example prints its own account
	sandbox.Main("breakers", run)
}

func run(ctx context.Context, box *sandbox.Sandbox) error {
	queue := topology.Queue{
		Name:  box.Name,
		Retry: topology.Retry{Attempts: 10, Delays: topology.FixedDelay(250 * time.Millisecond)},
	}
	if err := box.Own(queue); err != nil {
		return err
	}
	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{box.URL}}})
	if err != nil {
		return err
	}
	defer r.Close()

	c := newCheckout(&shippingService{}, &paymentService{})
	paid := make(chan struct{}, 16)
	consumer := router.Consumer{Queue: queue, Workers: 1} // one worker keeps the output in order
	err = r.Handle(consumer, router.Typed(func(msg *message.Message, o order) error {
		if err := c.handle(msg, o); err != nil {
			return err
		}
		paid <- struct{}{}
		return nil
	}))
	if err != nil {
		return err
	}

	stopped := make(chan error, 1)
	go func() { stopped <- r.Run(ctx) }()
	if err := r.Ready(ctx); err != nil {
		return err
	}

	// buy sends orders, and waits until they are paid.
	buy := func(ids ...int) error {
		var orders []*message.Message
		for _, id := range ids {
			orders = append(orders, message.NewMessage(watermill.NewUUID(), fmt.Appendf(nil, `{"id":%d,"cents":2000}`, id)))
		}
		if err := r.Publisher().Publish(queue.Name, orders...); err != nil {
			return err
		}
		for range ids {
			select {
			case <-paid:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
		return nil
	}
	return errors.Join(play(c, buy), r.Close(), <-stopped)
}

// play takes each dependency down in turn.
func play(c *checkout, buy func(ids ...int) error) error {
	fmt.Println("Both services are up.")
	if err := buy(1); err != nil {
		return err
	}

	fmt.Println("Shipping goes down: orders fall back to a flat rate, and its breaker stops the calls.")
	c.shipping.failNext(threshold)
	if err := buy(2, 3, 4, 5, 6); err != nil {
		return err
	}

	fmt.Println("Shipping is back: one call probes it.")
	time.Sleep(recovery)
	if err := buy(7); err != nil {
		return err
	}

	fmt.Println("Payments go down: there is no fallback, so the order is retried until they are back.")
	c.payments.failNext(threshold)
	return buy(8)
}
