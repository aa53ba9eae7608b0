package publisher

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

// relayPrefetch is how many messages of one exit are under way at a time.
const relayPrefetch = 128

// relay sends on the delayed messages that one shard has for an exchange, once they are due.
// A shard may lack a binding that another has, and only a publisher is told so, and can try
// the others. What no relay takes within [wire.RelayWait], the shard releases by itself.
type relay struct {
	publisher *Publisher
	link      *link.Link
	ctx       context.Context
	stop      context.CancelFunc
	added     chan struct{}

	mu      sync.Mutex
	exits   map[string]bool // false for one whose exchange the account may not write to
	stopped chan struct{}   // nil until it runs
}

func newRelay(p *Publisher, l *link.Link) *relay {
	r := &relay{publisher: p, link: l, added: make(chan struct{}, 1), exits: map[string]bool{}}
	r.ctx, r.stop = context.WithCancel(p.life)
	return r
}

// add has an exit consumed from now on.
func (r *relay) add(exit string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, known := r.exits[exit]; !known {
		r.exits[exit] = true
	}
	select {
	case r.added <- struct{}{}:
	default:
	}
	if stopped := make(chan struct{}); r.stopped == nil && r.publisher.spawn(func() { defer close(stopped); r.run() }) {
		r.stopped = stopped
	}
}

// stopRelays waits for their acks, without which a message would be sent twice.
func (l *ladder) stopRelays(ctx context.Context) {
	for _, shard := range l.shards {
		if r := shard.relay; r != nil {
			r.stop()
			r.mu.Lock()
			stopped := r.stopped
			r.mu.Unlock()
			if stopped != nil && r.link.Trouble() == nil {
				select {
				case <-stopped:
				case <-ctx.Done():
				}
			}
		}
	}
}

func (r *relay) run() {
	for {
		conn, err := r.link.Writable(r.ctx)
		if err != nil {
			return
		}
		if len(r.existing(conn, nil)) == 0 && !conn.IsClosed() {
			select {
			case <-r.added:
			case <-r.ctx.Done():
			}
		} else if ch, err := conn.LastingChannel(1); err == nil {
			r.serve(conn, ch)
		}
		if !backoff.Sleep(r.ctx, backoff.Pause) {
			return
		}
	}
}

// serve is the life of one channel.
func (r *relay) serve(conn *link.Conn, ch *amqp.Channel) {
	defer ch.Close()
	var work sync.WaitGroup
	defer work.Wait()
	ctx, end := context.WithCancel(r.ctx)
	defer end()
	if ch.Qos(relayPrefetch, 0, false) != nil {
		return
	}
	for consumed := map[string]bool{}; ; {
		for _, exit := range r.existing(conn, consumed) {
			if !conn.AllowsConsumers(len(consumed) + 1) {
				break // their messages leave by themselves, to this shard alone
			}
			deliveries, err := ch.Consume(exit, exit, false, false, false, false, nil)
			if err != nil {
				r.drop(exit, err)
				return
			}
			consumed[exit] = true
			work.Go(func() {
				defer end()
				defer context.AfterFunc(ctx, func() { _ = ch.Cancel(exit, false) })()
				for d := range deliveries {
					result := r.forward(&d)
					work.Go(func() {
						if forbidden := settleRelayed(&d, result); forbidden {
							r.ban(exit)
							end()
						}
					})
				}
			})
		}
		select {
		case <-r.added:
		case <-ctx.Done():
			return
		}
	}
}

// existing returns the exits to consume, but for those that are. Consuming one that the
// broker refuses would close the channel of the others.
func (r *relay) existing(conn *link.Conn, consumed map[string]bool) []string {
	r.mu.Lock()
	var exits []string
	for exit, allowed := range r.exits {
		if allowed && !consumed[exit] {
			exits = append(exits, exit)
		}
	}
	r.mu.Unlock()
	return slices.DeleteFunc(exits, func(exit string) bool {
		ch, err := conn.Channel()
		if err != nil {
			return false // the caller finds out
		}
		defer ch.Close()
		if _, err = ch.QueueDeclarePassive(exit, true, false, false, false, nil); err != nil {
			r.drop(exit, err)
		}
		return err != nil
	})
}

func (r *relay) ban(exit string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.exits[exit] = false
}

// drop gives up an exit that the broker refuses, until a lane adds it again.
func (r *relay) drop(exit string, cause error) {
	if !isLinkFault(cause) {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.exits, exit)
	}
}

// forward returns nil for a message that is not for an exchange, such as a probe.
func (r *relay) forward(d *amqp.Delivery) *Result {
	exchange, key := wire.BeforeLadder(d.Exchange, d.RoutingKey, d.Headers)
	if _, ours := d.Headers[wire.HeaderLadderExchange]; !ours {
		return nil
	}
	headers := maps.Clone(d.Headers)
	maps.DeleteFunc(headers, func(name string, _ any) bool { return wire.IsLeftover(name) })
	e := r.publisher.newEntry(exchange, key, time.Now())
	e.id, e.shard, e.size = d.MessageId, r.link.Shard, int64(len(d.Body))
	e.publishing = amqp.Publishing{
		Headers: headers, Body: d.Body, ContentType: d.ContentType, ContentEncoding: d.ContentEncoding, DeliveryMode: d.DeliveryMode, Priority: d.Priority,
		CorrelationId: d.CorrelationId, ReplyTo: d.ReplyTo, MessageId: d.MessageId, Timestamp: d.Timestamp, Type: d.Type, AppId: d.AppId,
	}
	r.publisher.enqueue(r.publisher.life, e, exchange, true)
	return e.result
}

// settleRelayed leaves to the shard a message that no shard would take: a reject sends it on its
// way out of the ladder. If an answer is lost, the message comes again.
func settleRelayed(d *amqp.Delivery, result *Result) (forbidden bool) {
	err := ErrUnroutable
	if result != nil {
		err = result.outcome()
	}
	if forbidden = hasCode(err, amqp.AccessRefused); err == nil {
		_ = d.Ack(false)
	} else {
		_ = d.Nack(false, forbidden || !errors.Is(err, ErrUnroutable) && !errors.Is(err, ErrRefused))
	}
	return forbidden
}
