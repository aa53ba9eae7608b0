package machine

import (
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// bench drives a machine whose broker and handlers take no time.
type bench struct {
	*Machine
	channel *Channel
	now     time.Time
	tag     uint64
	running []*Delivery
}

func newBench(change func(*Config)) *bench {
	config := Config{
		Sources: []Source{{Queue: "queue"}}, Workers: 8, Prefetch: 32, NackDelay: time.Second,
		Counted: true, HasSuspects: true, Tracing: true, Solitude: DefaultSolitude, ConsumerTimeout: DefaultConsumerTimeout, BodyCopies: 1,
	}
	change(&config)
	b := &bench{Machine: New(config, NewProcess("bench"), func() {}), now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	b.At(b.now)
	b.channel = b.Opened(0, true)
	b.Begin()
	b.step()
	return b
}

func (b *bench) deliver(key Key) {
	b.tag++
	b.Delivered(b.channel, &amqp.Delivery{DeliveryTag: b.tag}, key)
	b.step()
}

// step returns the actions that it leaves to the caller.
func (b *bench) step() (left []Action) {
	b.now = b.now.Add(time.Microsecond)
	b.At(b.now)
	replies := 0
	for _, a := range b.Step() {
		switch a.Kind {
		case Run:
			b.running = append(b.running, a.Delivery)
		case Consume:
			replies++
		case Ack:
		default:
			left = append(left, a)
		}
	}
	for range replies {
		b.Replied(b.channel)
	}
	return left
}

func (b *bench) take() (d *Delivery) {
	d, b.running = b.running[len(b.running)-1], b.running[:len(b.running)-1]
	return d
}

func BenchmarkAMessage(b *testing.B) {
	m := newBench(func(*Config) {})
	for b.Loop() {
		m.deliver(Key{})
		m.Finished(m.take(), Acked)
		m.step()
	}
}
