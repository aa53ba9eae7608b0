package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/internal/wire"
)

// grace is the time given to a message whose context has already ended, as that
// of a received message has once it is acked or timed out.
const grace = 2 * time.Second

var (
	errNilMessage = errors.New("the message is nil")
	errGrace      = fmt.Errorf("its context had already ended, which allows it %v", grace)
)

// Publish sends the messages in order, without waiting between them, and returns
// once each has its outcome. The topic is the routing key, or a queue's name if
// there is no [Config.Exchange]; metadata can override both, as
// [millrace.Marshaler.Destination] describes.
//
// A message with a delay from Watermill's components/delay waits in
// [Config.Ladder]. One that only came with a delivery is not served again.
//
// The error is an [*Error] for one message, and a [*BatchError] for several: one
// that fails does not stop the rest.
//
// A message is given up after [Buffer.MaxAge], or when its context ends. If that
// has ended before the call, the message still gets 2 s.
func (p *Publisher) Publish(topic string, msgs ...*message.Message) error {
	now, wait := time.Now(), !p.config.Buffer.FailWhenFull
	if len(msgs) == 1 {
		result, _ := p.publish(p.newEntry(p.config.Exchange, topic, now), msgs[0], wait)
		return result.outcome()
	}
	results := make([]*Result, len(msgs))
	mixed := slices.ContainsFunc(msgs, func(m *message.Message) bool { return m != nil && m.Metadata[millrace.MetadataRoutingKey] != "" })
	for i, msg := range msgs {
		var buffered bool
		e := p.newEntry(p.config.Exchange, topic, now)
		e.mixed = mixed
		results[i], buffered = p.publish(e, msg, wait)
		// From here on the call waits anyway, and what fills the buffer may be
		// its own messages.
		wait = wait || buffered
	}
	return outcomes(results)
}

// outcomes waits for the results of a call with several messages.
func outcomes(results []*Result) error {
	var errs []error
	for i, result := range results {
		if err := result.outcome(); err != nil {
			if errs == nil {
				errs = make([]error, len(results))
			}
			errs[i] = err
		}
	}
	if errs != nil {
		return &BatchError{Errors: errs}
	}
	return nil
}

// PublishAsync is [Publisher.Publish] that returns once a copy of the message is
// in the buffer, or has failed to get there. A failure shows only in the result.
// The message's context bounds only the wait for room, so the message outlives
// the request that sent it.
func (p *Publisher) PublishAsync(topic string, msg *message.Message) *Result {
	e := p.newEntry(p.config.Exchange, topic, time.Now())
	e.async = true
	result, _ := p.publish(e, msg, !p.config.Buffer.FailWhenFull)
	return p.detach(result)
}

// detach sees to it that the span ends, though nobody may wait for the result.
func (p *Publisher) detach(result *Result) *Result {
	if result.send != nil && !p.spawn(func() { _ = result.outcome() }) {
		_ = result.outcome() // closing gives it one
	}
	return result
}

// PublishTo sends a message to exactly this exchange and key, whatever the
// config and the metadata say, and returns nil only if a queue took it. It
// ignores [Config.AllowUnroutable] and [Buffer.FailWhenFull], and gives up when
// ctx ends or after [Buffer.MaxAge]; the message's own context and
// delay play no part.
func (p *Publisher) PublishTo(ctx context.Context, exchange, key string, msg *message.Message) error {
	e := p.newEntry(exchange, key, time.Now())
	p.submit(ctx, e, msg, true)
	return e.result.outcome()
}

// publish is submit with the route and the context that the config and msg give.
func (p *Publisher) publish(e *entry, msg *message.Message, wait bool) (_ *Result, buffered bool) {
	e.exact, e.mandatory = false, !p.config.AllowUnroutable
	if msg != nil {
		e.exchange, e.key = millrace.Marshaler{}.Destination(msg, e.exchange, e.key)
		var err error
		now := time.Now()
		if e.due, err = wire.DueOf(msg, now); err != nil {
			e.id = msg.UUID
			e.resolve(ErrRefused, err)
			return e.result, false
		}
		if !e.due.IsZero() {
			e.delay = e.due.Sub(now)
		}
	}
	return e.result, p.submit(p.contextFor(e, msg), e, msg, wait)
}

// contextFor returns msg's context, unless that has ended. Then e has only the grace.
func (p *Publisher) contextFor(e *entry, msg *message.Message) context.Context {
	if msg == nil {
		return context.Background()
	}
	if own := msg.Context(); own.Err() == nil {
		return own
	}
	if spare := p.config.Buffer.MaxAge - grace; spare > 0 && !e.async {
		e.deadline, e.tooLate = e.deadline.Add(-spare), errGrace
	}
	return context.Background()
}

func (p *Publisher) newEntry(exchange, key string, now time.Time) *entry {
	return &entry{
		exchange: exchange, key: key, mandatory: true, exact: true,
		deadline: now.Add(p.config.Buffer.MaxAge), tooLate: p.buffer.tooOld,
		result: &Result{done: make(chan struct{})},
	}
}

// submit puts msg in the buffer as e, or else answers e.
func (p *Publisher) submit(ctx context.Context, e *entry, msg *message.Message, wait bool) (buffered bool) {
	if msg != nil {
		parent := ctx
		if !e.exact {
			parent = msg.Context() // even if it has ended
		}
		_, isCopy := msg.Metadata[millrace.HeaderWorkQueue]
		e.result.send = p.telemetry.StartSend(parent, telemetry.RabbitMQ, e.exchange, e.key, msg, e.exact && isCopy)
		if e.exact && isCopy {
			// A request must stay where its caller waits.
			e.shard, e.pinned = msg.Metadata[millrace.MetadataShard], msg.Metadata[millrace.MetadataReplyTo] != ""
		}
		msg = withHeaders(msg, e.result.send)
	}
	if e.needsCaller() {
		e.route = riskyReplyRoute
	}
	err, lane := e.fill(msg), cmp.Or(e.route, e.exchange)
	if err == nil {
		e.compress(p.config.Compression, msg)
	}
	if err == nil && !e.due.IsZero() {
		err, lane = e.enter(p.ladder), p.config.Ladder.Name
	}
	if err != nil {
		e.resolve(ErrRefused, err)
		return false
	}
	if p.standIn != nil {
		p.sendToStandIn(ctx, e)
		return false
	}
	p.ladder.relayFor(e.destination())
	return p.enqueue(ctx, e, lane, wait)
}

// enqueue puts an entry that has been filled in the buffer, or else answers it.
func (p *Publisher) enqueue(ctx context.Context, e *entry, lane string, wait bool) (buffered bool) {
	r := p.routeFor(lane)
	if r == nil {
		e.resolve(ErrClosed, nil)
		return false
	}
	first := r.laneOf(e)
	e.result.link.Store(first.link)
	return p.buffer.add(ctx, e, &first.queue, wait)
}

// fill refuses what would close the whole connection if it were sent.
func (e *entry) fill(msg *message.Message) (err error) {
	if msg == nil {
		return errNilMessage
	}
	e.id = msg.UUID
	if err := cmp.Or(wire.CheckShort("the exchange's name", e.exchange), wire.CheckShort("the routing key", e.key)); err != nil {
		return err
	}
	e.size = int64(len(msg.Payload))
	for key, value := range msg.Metadata {
		e.size += int64(len(key) + len(value))
	}
	if e.format != nil {
		e.publishing, err = marshalAs(e.format, msg)
	} else {
		e.publishing, err = millrace.Marshaler{}.Marshal(msg)
	}
	return err
}
