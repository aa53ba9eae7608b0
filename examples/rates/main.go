// Rates limits a busy tenant without holding up a quiet one, and then has three
// replicas share one limit through the broker.
//
//	make example NAME=rates
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func main() {
	sandbox.Main("rates", func(ctx context.Context, box *sandbox.Sandbox) error {
		if err := eachTenant(ctx, box); err != nil {
			return err
		}
		return shared(ctx, box)
	})
}

func eachTenant(ctx context.Context, box *sandbox.Sandbox) error {
	fmt.Println("5 a second for each tenant, with a burst of 2:")
	queue := topology.Queue{Name: box.Name + ".webhooks"}
	consumer := router.Consumer{
		Queue: queue,
		Rate: &router.Rate{
			PerSecond: 5,
			Burst:     2,
			Key:       func(msg *message.Message) string { return msg.Metadata["tenant"] },
		},
	}
	msgs := append(messagesOf("acme", 8), messagesOf("bolt", 2)...)
	return work(ctx, box, consumer, 1, msgs, func(_ int, msg *message.Message, after time.Duration) {
		fmt.Printf("  %.1f s  %s\n", after.Seconds(), msg.UUID)
	})
}

func shared(ctx context.Context, box *sandbox.Sandbox) error {
	const replicas, calls = 3, 60
	fmt.Printf("40 a second, shared by %d replicas:\n", replicas)
	if err := box.OwnRate(topology.SharedRate{Name: box.Name}); err != nil {
		return err
	}
	consumer := router.Consumer{
		Queue: topology.Queue{Name: box.Name + ".charges"},
		Rate:  &router.Rate{PerSecond: 40, Shared: box.Name}, // a name such as "payments-api"
	}
	var mu sync.Mutex
	var made [replicas]int
	var last time.Duration
	err := work(ctx, box, consumer, replicas, messagesOf("charge", calls), func(replica int, _ *message.Message, after time.Duration) {
		mu.Lock()
		defer mu.Unlock()
		made[replica]++
		last = max(last, after)
	})
	if err == nil {
		fmt.Printf("  %d calls in %.2f s; by replica: %v\n", calls, last.Seconds(), made)
	}
	return err
}

func messagesOf(tenant string, n int) (msgs []*message.Message) {
	for i := range n {
		msg := message.NewMessage(fmt.Sprint(tenant, "-", i+1), nil)
		msg.Metadata["tenant"] = tenant
		msgs = append(msgs, msg)
	}
	return msgs
}

// work sends msgs, and runs so many routers until they have handled them all. The routers
// share nothing but the broker, so each could be a process.
func work(ctx context.Context, box *sandbox.Sandbox, c router.Consumer, replicas int, msgs []*message.Message,
	call func(replica int, msg *message.Message, after time.Duration),
) error {
	connection, quiet := millrace.Connection{URLs: []string{box.URL}}, slog.New(slog.DiscardHandler)
	pub, err := publisher.New(publisher.Config{Connection: connection, Logger: quiet})
	if err != nil {
		return err
	}
	defer pub.Close()
	if err := errors.Join(box.Own(c.Queue), pub.Declare(ctx, c.Queue), pub.Publish(c.Queue.Name, msgs...)); err != nil {
		return err
	}

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var handled atomic.Int64
	began := sync.OnceValue(time.Now) // at the first call
	run := func(replica int) error {
		defer stop()
		r, err := router.New(router.Config{Connection: connection, Logger: quiet})
		if err != nil {
			return err
		}
		defer r.Close()
		if err := r.Handle(c, func(msg *message.Message) error {
			if call(replica, msg, time.Since(began())); handled.Add(1) == int64(len(msgs)) {
				stop()
			}
			return nil
		}); err != nil {
			return err
		}
		return r.Run(ctx)
	}
	var running sync.WaitGroup
	errs := make([]error, replicas)
	for replica := range replicas {
		running.Go(func() { errs[replica] = run(replica) })
	}
	if running.Wait(); handled.Load() < int64(len(msgs)) {
		return errors.Join(errors.Join(errs...), context.Cause(ctx))
	}
	return errors.Join(errs...)
}
