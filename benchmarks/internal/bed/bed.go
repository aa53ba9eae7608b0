// Package bed is what the benchmarks and the soak test share: queues of their
// own on the user's broker, bodies, and a link that can be cut.
package bed

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/address"
	"github.com/millrace-go/millrace/topology"
)

// Quiet discards the log, which would otherwise be measured too.
var Quiet = slog.New(slog.DiscardHandler)

// Broker is the one under test.
type Broker struct {
	URL  string
	conn *amqp.Connection
}

// Dial connects to the broker.
func Dial(url string) (*Broker, error) {
	if url == "" {
		return nil, errors.New("there is no broker: set AMQP_URL or -url, or use make, which starts one")
	}
	b := &Broker{URL: url}
	err := b.Connection().Validate() // Dial's own complaint would show the password
	if err == nil {
		b.URL = address.Nodes([]string{url})[0] // amqp091-go reads only the strict form
		b.conn, err = amqp.Dial(b.URL)
	}
	return b, err
}

// Close disconnects.
func (b *Broker) Close() { _ = b.conn.Close() }

// Connection is the broker's address, with default settings.
func (b *Broker) Connection() millrace.Connection { return millrace.Connection{URLs: []string{b.URL}} }

// Version is the broker's.
func (b *Broker) Version() string { return fmt.Sprint(b.conn.Properties["version"]) }

// Name returns a name that nothing else on the broker has.
func Name() string { return "millrace-bench-" + strings.ToLower(rand.Text()[:8]) }

// WithQueues declares the queues, calls use, and deletes all that it declared.
func (b *Broker) WithQueues(ctx context.Context, queues []topology.Queue, use func() error) error {
	err := topology.Declare(ctx, b.Connection(), queues...)
	if err == nil {
		err = use()
	}
	for _, queue := range queues {
		plan, invalid := queue.Plan()
		err = errors.Join(err, invalid, b.Delete(plan))
	}
	return err
}

// Delete removes a plan's queues and exchanges.
func (b *Broker) Delete(plan topology.Plan) error {
	return b.WithChannel(func(ch *amqp.Channel) (err error) {
		for _, q := range plan.Queues {
			_, failure := ch.QueueDelete(q.Name, false, false, false)
			err = errors.Join(err, failure)
		}
		for _, e := range plan.Exchanges {
			err = errors.Join(err, ch.ExchangeDelete(e.Name, false, false))
		}
		return err
	})
}

// WithChannel lends use a channel.
func (b *Broker) WithChannel(use func(*amqp.Channel) error) error {
	ch, err := b.conn.Channel()
	if err != nil {
		return err
	}
	defer ch.Close() //nolint:errcheck // a failure has closed it already
	return use(ch)
}

// Expect empties the queue, and fails unless it had exactly n messages ready.
func (b *Broker) Expect(queue string, n int) error {
	return b.WithChannel(func(ch *amqp.Channel) error {
		found, err := ch.QueuePurge(queue, false)
		if err == nil && found != n {
			err = fmt.Errorf("queue %s has %d messages, and should have %d", queue, found, n)
		}
		return err
	})
}

// Body returns a JSON order of exactly size bytes, which is at least [MinSize].
func Body(size int) []byte {
	const item = `{"sku":"A-100734","name":"Walnut desk organiser","quantity":2,"price":24.95,"gift":false},`
	const head, tail = `{"items":[`, `{}],"note":""}`
	room := size - len(head) - len(tail)
	return []byte(head + strings.Repeat(item, room/len(item)) + tail[:len(tail)-2] + strings.Repeat("x", room%len(item)) + `"}`)
}

// MinSize is the smallest body.
const MinSize = 32
