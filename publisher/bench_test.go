package publisher_test

import (
	"bytes"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
)

// send publishes persistent messages and returns once they are confirmed.
type send func(queue string, msgs ...*message.Message) error

func millraceClient(b *testing.B, url string) send {
	p, err := publisher.New(publisher.Config{Connection: millrace.Connection{URLs: []string{url}}, Logger: slog.New(slog.DiscardHandler)})
	must(b, err)
	b.Cleanup(func() { must(b, p.Close()) })
	return p.Publish
}

func watermillClient(b *testing.B, url string, channels int) send {
	config := wamqp.NewDurableQueueConfig(url)
	config.Publish.ConfirmDelivery, config.Publish.ChannelPoolSize = true, channels
	p, err := wamqp.NewPublisher(config, watermill.NopLogger{})
	must(b, err)
	b.Cleanup(func() { must(b, p.Close()) })
	return p.Publish
}

// rawClient pipelines on one channel and writes the same properties. It is not
// mandatory, and has no deadline and no reconnection.
func rawClient(b *testing.B, node *testbroker.Node) send {
	ch := node.Channel(b)
	must(b, ch.Confirm(false))
	return func(queue string, msgs ...*message.Message) (err error) {
		confirms := make([]*amqp.DeferredConfirmation, len(msgs))
		for i, m := range msgs {
			confirms[i], err = ch.PublishWithDeferredConfirm("", queue, false, false, amqp.Publishing{
				DeliveryMode: amqp.Persistent, MessageId: m.UUID, Headers: amqp.Table{wamqp.DefaultMessageUUIDHeaderKey: m.UUID}, Body: m.Payload,
			})
			if err != nil {
				return err
			}
		}
		for _, confirm := range confirms {
			if !confirm.Wait() {
				return publisher.ErrRefused
			}
		}
		return nil
	}
}

// workload is one round: each caller makes its calls, with a batch in each.
type workload struct{ callers, calls, batch int }

// run returns how long the round took, and each of its calls.
func (w workload) run(b *testing.B, publish send, queue string) (time.Duration, []time.Duration) {
	body := []byte(`"` + string(bytes.Repeat([]byte("x"), 1022)) + `"`)
	calls := make([]time.Duration, w.callers*w.calls)
	var running sync.WaitGroup
	began := time.Now()
	for mine := range slices.Chunk(calls, w.calls) {
		running.Go(func() {
			msgs := make([]*message.Message, w.batch)
			for call := range mine {
				for i := range msgs {
					msgs[i] = message.NewMessage(watermill.NewUUID(), body)
				}
				began := time.Now()
				if err := publish(queue, msgs...); err != nil {
					b.Error(err)
					return
				}
				mine[call] = time.Since(began)
			}
		})
	}
	running.Wait()
	return time.Since(began), calls
}

// compare gives each client a round in turn, on one quorum queue, so that all
// meet the same load. Its rates are those of the median round.
func (w workload) compare(b *testing.B) {
	node := testbroker.Shared(b)
	queue, admin := newQueue(b, node, quorum()), node.Channel(b)
	clients := []send{millraceClient(b, node.URL()), watermillClient(b, node.URL(), w.callers), rawClient(b, node)}
	var rounds, calls [3][]time.Duration
	perRound := w.callers * w.calls * w.batch
	for turn := 0; b.Loop(); turn++ {
		for i := range clients {
			i = (i + turn) % len(clients)
			round, each := w.run(b, clients[i], queue)
			rounds[i], calls[i] = append(rounds[i], round), append(calls[i], each...)
			if n, err := admin.QueuePurge(queue, false); err != nil || n != perRound {
				b.Fatalf("%d of %d messages arrived: %v", n, perRound, err)
			}
		}
	}

	percentile := func(times []time.Duration, p int) float64 {
		slices.Sort(times)
		return times[len(times)*p/100].Seconds()
	}
	ours := percentile(rounds[0], 50)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(perRound)/ours, "msg/s")
	b.ReportMetric(percentile(rounds[1], 50)/ours, "rate/watermill")
	b.ReportMetric(percentile(rounds[2], 50)/ours, "rate/raw")
	b.ReportMetric(percentile(calls[0], 50)/percentile(calls[2], 50), "p50/raw")
	b.ReportMetric(percentile(calls[0], 99)/percentile(calls[2], 99), "p99/raw")
}

func BenchmarkBatchesOf100(b *testing.B) { workload{callers: 1, calls: 10, batch: 100}.compare(b) }
func Benchmark64Callers(b *testing.B)    { workload{callers: 64, calls: 40, batch: 1}.compare(b) }
func BenchmarkOneAtATime(b *testing.B)   { workload{callers: 1, calls: 100, batch: 1}.compare(b) }
