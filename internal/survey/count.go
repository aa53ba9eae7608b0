package survey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/probe"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	leaderPatience = time.Second

	counters = 8 // channels that ask at once
)

// Count is what AMQP says of one queue, added up over the shards.
type Count struct {
	Exists           bool
	Ready, Consumers int

	// Unknown says that the numbers may be too low, since a quorum queue's leader did not
	// answer, or since the account may not ask, which Refused says too.
	Unknown, Refused bool
}

func (c *Count) add(other Count) {
	c.Ready, c.Consumers = c.Ready+other.Ready, c.Consumers+other.Consumers
	c.Exists, c.Unknown, c.Refused = c.Exists || other.Exists, c.Unknown || other.Unknown, c.Refused || other.Refused
}

// brokers has a connection to each shard.
type brokers struct{ shards []*shard }

type shard struct {
	name string
	conn *link.Conn
	ctx  context.Context
	keep func() bool // stops the end of ctx from cutting conn
}

// dial waits for a broker that is down, by default for 10 s. The end of ctx ends every later call.
func dial(ctx context.Context, conn millrace.Connection, patience time.Duration) (*brokers, error) {
	if err := conn.Validate(); err != nil {
		return nil, err
	}
	b := &brokers{}
	names, each := link.Split(conn)
	for i, one := range each {
		dialling, cancel := context.WithTimeout(ctx, cmp.Or(patience, 10*time.Second))
		opened, err := link.Dial(dialling, one)
		s := &shard{name: names[i], conn: opened, ctx: ctx}
		if cancel(); err != nil {
			b.close()
			return nil, s.explain(err)
		}
		s.keep = context.AfterFunc(ctx, s.conn.Abort)
		b.shards = append(b.shards, s)
	}
	return b, nil
}

func (b *brokers) close() {
	for _, s := range b.shards {
		s.conn.Close()
		s.keep()
	}
}

func (s *shard) explain(err error) error {
	if err != nil && s.ctx.Err() != nil && !errors.Is(err, s.ctx.Err()) {
		err = fmt.Errorf("%w: %w", s.ctx.Err(), err)
	}
	if err != nil && s.name != "" {
		return fmt.Errorf("shard %q: %w", s.name, err)
	}
	return err
}

func (s *shard) count(name string) (Count, error) {
	c := counter{open: s.conn.Channel}
	defer c.close()
	found, err := c.count(name)
	return found, s.explain(err)
}

// countAll asks on several channels, so that neither thousands of queues nor a few slow ones take long.
func (s *shard) countAll(names []string) (map[string]Count, error) {
	const batch = 16 // a channel is given up after so many, in case the account has few
	found, failures := make([]Count, len(names)), make([]error, counters)
	var running sync.WaitGroup
	for n := range min(counters, len(names)) {
		running.Go(func() {
			c := counter{open: s.conn.Channel}
			defer c.close()
			for i := n; i < len(names) && failures[n] == nil; i += counters {
				if found[i], failures[n] = c.count(names[i]); i/counters%batch == batch-1 {
					c.close()
				}
			}
		})
	}
	running.Wait()
	for _, err := range failures {
		if err != nil {
			return nil, s.explain(err)
		}
	}
	counts := make(map[string]Count, len(names))
	for i, name := range names {
		counts[name] = found[i]
	}
	return counts, nil
}

// countAll adds up the shards'.
func (b *brokers) countAll(names []string) (map[string]Count, error) {
	totals := make(map[string]Count, len(names))
	for _, s := range b.shards {
		counts, err := s.countAll(names)
		if err != nil {
			return nil, err
		}
		for name, c := range counts {
			c.add(totals[name])
			totals[name] = c
		}
	}
	return totals, nil
}

func (s *shard) hasExchange(name string) bool {
	ch, err := s.conn.Channel()
	if err != nil {
		return false
	}
	defer ch.Close() //nolint:errcheck // the question has been answered
	return ch.ExchangeDeclarePassive(name, amqp.ExchangeTopic, true, false, false, false, nil) == nil
}

// counter asks on one channel, which it replaces when a refusal has closed it.
type counter struct {
	open    func() (*amqp.Channel, error)
	channel *amqp.Channel
}

func (c *counter) count(name string) (_ Count, err error) {
	if name == "" || len(name) > wire.MaxShortString {
		return Count{}, nil
	}
	if c.channel == nil {
		if c.channel, err = c.open(); err != nil {
			return Count{}, err
		}
	}
	switch q, err := probe.Count(c.channel, name, leaderPatience); {
	case errors.Is(err, probe.ErrSlowLeader):
		return Count{Exists: true, Unknown: true}, nil
	case err != nil:
		c.close()
		return countRefused(name, err)
	default:
		return Count{Exists: true, Ready: q.Messages, Consumers: q.Consumers}, nil
	}
}

func countRefused(name string, err error) (Count, error) {
	if e, ok := errtype.As[*amqp.Error](err); ok && e.Server {
		switch e.Code {
		case amqp.NotFound:
			// The same code is for a classic queue whose node is down, or that has crashed.
			isDown := !strings.HasPrefix(e.Reason, "NOT_FOUND - no queue ")
			return Count{Exists: isDown, Unknown: isDown}, nil
		case amqp.AccessRefused:
			return Count{Unknown: true, Refused: true}, nil
		case amqp.ResourceLocked: // another connection's exclusive queue
			return Count{Exists: true, Unknown: true}, nil
		}
	}
	return Count{}, fmt.Errorf("queue %q: %w", name, err)
}

func (c *counter) close() {
	if c.channel != nil {
		_ = c.channel.Close() // it holds nothing
		c.channel = nil
	}
}
