package main

import (
	"context"
	"encoding/json"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/benchmarks/internal/bed"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology"
)

// caller starts a server that answers with the request's length, and lends use a
// way to call it. Client and server have connections of their own.
type caller func(ctx context.Context, queue topology.Queue, fast bool, use func(call func() (int, error)) error) error

func (b *bench) callers(callers, n int, fast bool) []client {
	return []client{{ours, b.rpc(callers, n, fast, b.ourCaller)}, {raw, b.rpc(callers, n, fast, b.rawCaller)}}
}

func (b *bench) rpc(callers, n int, fast bool, connect caller) trial {
	return func(ctx context.Context) (s sample, err error) {
		queue := topology.Queue{Name: bed.Name(), Retry: topology.Retry{Attempts: 1}}
		if fast {
			queue.Type = topology.Classic
		}
		each := max(b.count(n)/callers, 1)
		measure := func(call func() (int, error)) error {
			if _, err := call(); err != nil { // connects, and is not timed
				return err
			}
			took, errs := make([]time.Duration, callers*each), make([]error, callers)
			var running sync.WaitGroup
			start := read()
			for c := range callers {
				running.Go(func() {
					for i := c * each; i < (c+1)*each && errs[c] == nil; i++ {
						began := time.Now()
						var size int
						if size, errs[c] = call(); errs[c] == nil && size != len(b.body) {
							errs[c] = errors.New("a wrong reply")
						}
						took[i] = time.Since(began)
					}
				})
			}
			running.Wait()
			s = read().since(start, len(took)).withLatencies(took)
			return errors.Join(errs...)
		}
		err = b.WithQueues(ctx, []topology.Queue{queue}, func() error { return connect(ctx, queue, fast, measure) })
		return s, err
	}
}

func (b *bench) ourCaller(ctx context.Context, queue topology.Queue, fast bool, use func(func() (int, error)) error) error {
	r, err := router.New(router.Config{Connection: b.Connection(), Logger: bed.Quiet})
	if err != nil {
		return err
	}
	size := rpc.NewCommand("", func(_ *message.Message, body []byte) ([]byte, error) { return json.Marshal(len(body)) })
	client, err := rpc.NewClient(rpc.ClientConfig{Connection: b.Connection(), Fast: fast, Logger: bed.Quiet})
	if err != nil {
		return errors.Join(err, r.Close())
	}
	err = rpc.Serve(r, router.Consumer{Queue: queue, Workers: b.Workers}, size)
	ended := make(chan error, 1)
	go func() { ended <- r.Run(ctx) }()
	if err = errors.Join(err, r.Ready(ctx)); err == nil {
		err = use(func() (int, error) {
			reply, err := rpc.Call[[]byte](ctx, client, rpc.Target{Queue: queue.Name}, b.body)
			size, _ := strconv.Atoi(string(reply))
			return size, err
		})
	}
	return errors.Join(err, client.Close(), r.Close(), <-ended)
}

// rawCaller uses direct reply-to, and no confirms on either side.
func (b *bench) rawCaller(ctx context.Context, queue topology.Queue, fast bool, use func(func() (int, error)) error) error {
	const direct = "amq.rabbitmq.reply-to"
	mode := amqp.Persistent
	if fast {
		mode = amqp.Transient
	}
	var readers sync.WaitGroup
	defer readers.Wait()
	return b.withRawChannel(func(server *amqp.Channel) error {
		return b.withRawChannel(func(client *amqp.Channel) error {
			errQos := server.Qos(300, 0, false)
			requests, errRequests := server.Consume(queue.Name, "", false, false, false, false, nil)
			replies, errReplies := client.Consume(direct, "", true, false, false, false, nil)
			if err := errors.Join(errQos, errRequests, errReplies); err != nil {
				return err
			}
			readers.Go(func() {
				for d := range requests { // a failure shows as a call that times out
					_ = server.Publish("", d.ReplyTo, false, false, amqp.Publishing{CorrelationId: d.CorrelationId, Body: strconv.AppendInt(nil, int64(len(d.Body)), 10)})
					_ = d.Ack(false)
				}
			})
			var waiting sync.Map
			readers.Go(func() {
				for d := range replies {
					found, _ := waiting.LoadAndDelete(d.CorrelationId)
					if reply, ok := found.(chan []byte); ok {
						reply <- d.Body
					}
				}
			})
			var calls atomic.Int64
			return use(func() (int, error) {
				id, reply := strconv.FormatInt(calls.Add(1), 10), make(chan []byte, 1)
				waiting.Store(id, reply)
				if err := client.Publish("", queue.Name, false, false, amqp.Publishing{DeliveryMode: mode, CorrelationId: id, ReplyTo: direct, Body: b.body}); err != nil {
					return 0, err
				}
				select {
				case body := <-reply:
					return strconv.Atoi(string(body))
				case <-ctx.Done():
					return 0, ctx.Err()
				}
			})
		})
	})
}
