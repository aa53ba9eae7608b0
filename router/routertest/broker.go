package routertest

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// broker is what the publisher and the consumers see of a kit. It follows the same
// plans as RabbitMQ is given. Its lock guards its feeds and their parcels too.
type broker struct {
	mu sync.Mutex
	clock

	layouts   map[string]topology.Queue // by the name of each level
	queues    map[string]*queue
	exchanges map[string]topology.ExchangeKind
	bindings  []topology.PlannedBinding
	arrivals  int
	feeds     []*feed
	limits    map[string]*limit // the shared ones
	closed    bool

	receipts   int
	deliveries int // and further rounds of those that stay in the process

	published []sent
	refuse    func(Publication) bool
}

type sent struct {
	raw   amqp.Delivery
	delay time.Duration
}

func (s sent) publication() Publication {
	return Publication{Exchange: s.raw.Exchange, Key: s.raw.RoutingKey, Delay: s.delay, Message: read(s.raw)}
}

func newBroker() *broker {
	return &broker{
		clock:   clock{now: time.Now()},
		layouts: map[string]topology.Queue{}, queues: map[string]*queue{}, exchanges: map[string]topology.ExchangeKind{},
		limits: map[string]*limit{},
	}
}

// Declare also creates what a layout expects to exist.
func (b *broker) Declare(layouts ...topology.Queue) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, layout := range layouts {
		plan, err := layout.Plan()
		if err == nil {
			err = b.apply(plan)
		}
		if err != nil {
			return err
		}
		for _, level := range layout.Levels() {
			b.layouts[level.Name] = level.WithDefaults()
		}
		b.layouts[layout.Name] = layout.WithDefaults()
	}
	return nil
}

func (b *broker) apply(plan topology.Plan) error {
	for _, x := range plan.Exchanges {
		kind := b.exchanges[x.Name]
		if kind != "" && x.Kind != "" && kind != x.Kind {
			return fmt.Errorf("%w: exchange %q is of kind %s, not %s", topology.ErrConflict, x.Name, kind, x.Kind)
		}
		b.exchanges[x.Name] = cmp.Or(kind, x.Kind)
	}
	for _, planned := range plan.Queues {
		q, exists := b.queues[planned.Name]
		if !exists {
			b.queues[planned.Name] = &queue{PlannedQueue: planned, waiters: map[*waiters]struct{}{}, lines: map[string]*line{}}
		} else if !planned.Existing && !maps.Equal(q.Arguments, planned.Arguments) {
			return fmt.Errorf("%w: queue %q has the arguments %v, not %v", topology.ErrConflict, q.Name, q.Arguments, planned.Arguments)
		}
	}
	b.bindings = append(b.bindings, plan.Bindings...) // a message reaches each queue once, however many match
	return nil
}

// Publish takes a message from a publisher.
func (b *broker) Publish(ctx context.Context, exchange, key string, delay time.Duration, p amqp.Publishing) error {
	s := newSent(exchange, key, delay, p)
	b.mu.Lock()
	isCopy, refuse := delivery.IsCopy(ctx), b.refuse
	b.mu.Unlock()
	if !isCopy && refuse != nil && refuse(s.publication()) {
		return errors.New("the test told the kit to refuse it")
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	if isCopy {
		b.failures++
	} else {
		b.published = append(b.published, s)
	}
	b.send(s, isCopy)
	return nil
}

// put takes a message from the test, and reports whether a queue is bound for it.
func (b *broker) put(exchange, key string, delay time.Duration, p amqp.Publishing) bool {
	s := newSent(exchange, key, delay, p)
	b.mu.Lock()
	defer b.mu.Unlock()
	routed := len(b.targets(s.raw)) > 0
	if routed {
		b.send(s, false)
	}
	return routed
}

func (b *broker) setRefuse(refuse func(Publication) bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refuse = refuse
}

func (b *broker) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
}

func (b *broker) send(s sent, isRetry bool) {
	if s.delay == 0 {
		b.route(s.raw)
		return
	}
	t := b.after(s.delay, func() { b.route(s.raw) })
	if isRetry {
		t.retry, t.retryOf = &s.raw, s.raw.RoutingKey
	}
}

func (b *broker) route(raw amqp.Delivery) {
	for _, q := range b.targets(raw) {
		b.enqueue(q, raw)
	}
}

func (b *broker) targets(raw amqp.Delivery) (targets []*queue) {
	add := func(name string) {
		if q := b.queues[name]; q != nil && !slices.Contains(targets, q) {
			targets = append(targets, q)
		}
	}
	if raw.Exchange == "" {
		add(raw.RoutingKey)
	}
	kind := b.exchanges[raw.Exchange]
	for _, binding := range b.bindings {
		if binding.Exchange == raw.Exchange && matches(kind, binding, raw) {
			add(binding.Queue)
		}
	}
	if len(targets) > 1 && (kind == "x-consistent-hash" || kind == "x-modulus-hash" || kind == "x-random") {
		chosen := int(crc32.ChecksumIEEE([]byte(raw.RoutingKey))>>1) % len(targets)
		return targets[chosen : chosen+1]
	}
	return targets
}

// matches takes an exchange of no stated kind for a topic exchange, or without a key for a
// fanout. One of a plugin's kind matches every message.
func matches(kind topology.ExchangeKind, binding topology.PlannedBinding, raw amqp.Delivery) bool {
	switch kind {
	case "":
		return binding.Key == "" || wire.MatchTopic(binding.Key, raw.RoutingKey)
	case topology.Topic:
		return wire.MatchTopic(binding.Key, raw.RoutingKey)
	case topology.Direct:
		return binding.Key == raw.RoutingKey
	case topology.Headers:
		wanted, found := 0, 0
		for name, value := range binding.Arguments {
			if name == "x-match" {
				continue
			}
			// Text equals no number, as on the broker.
			got, present := raw.Headers[name]
			_, wantText := value.(string)
			_, gotText := got.(string)
			if wanted++; present && wantText == gotText && wire.Text(got) == wire.Text(value) {
				found++
			}
		}
		if strings.HasPrefix(wire.Text(binding.Arguments["x-match"]), "any") {
			return found > 0
		}
		return found == wanted
	default:
		return true
	}
}

func newSent(exchange, key string, delay time.Duration, p amqp.Publishing) sent {
	return sent{delay: (delay + wire.DelayUnit - 1).Truncate(wire.DelayUnit), raw: amqp.Delivery{
		Exchange: exchange, RoutingKey: key, Headers: maps.Clone(p.Headers), Body: bytes.Clone(p.Body),
		ContentType: p.ContentType, ContentEncoding: p.ContentEncoding, DeliveryMode: p.DeliveryMode, Priority: p.Priority,
		CorrelationId: p.CorrelationId, ReplyTo: p.ReplyTo, Expiration: p.Expiration, MessageId: p.MessageId,
		Timestamp: p.Timestamp, Type: p.Type, AppId: p.AppId,
	}}
}
