package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
)

// callerLeaving is how long the broker gets to delete a caller's reply queue.
const callerLeaving = 5 * time.Second

// Replies have channels of their own. No exchange can have these names.
const (
	replyRoute      = "\nreplies"
	fastReplyRoute  = "\nfast replies"
	riskyReplyRoute = "\nrisky replies" // for those that the broker may answer by closing the channel
)

// Reply answers a request by the plain convention: it sends reply to the queue
// that the request's reply-to names, on the shard that the request came from,
// with its correlation id. It is no error if the caller has gone. A reply queue
// that stays full for 5 s is [ErrRefused].
//
// A reply-to with a slash that is no queue's name is read as "exchange/key", as
// Spring AMQP writes it. An exchange that the account may not use is [ErrRefused].
//
// The reply to a transient request is transient too, and is not confirmed unless
// the reply-to has such a slash. It is compressed only if the request asks for that, as
// one from an rpc.Client with Compression does.
func (p *Publisher) Reply(ctx context.Context, request, reply *message.Message) error {
	if request == nil || reply == nil || request.Metadata[millrace.MetadataReplyTo] == "" {
		return errors.New("publisher: Reply needs a reply, and a request that has a reply-to")
	}
	asked, own := request.Metadata, reply.Copy()
	own.Metadata[millrace.MetadataCorrelationID] = cmp.Or(asked[millrace.MetadataCorrelationID], asked[millrace.MetadataMessageID])
	compressReply(request, own)

	r := replying{Publisher: p, msg: own, shard: asked[millrace.MetadataShard], began: time.Now()}
	route, replyTo := replyRoute, asked[millrace.MetadataReplyTo]
	if _, transient := asked[millrace.MetadataDeliveryMode]; transient {
		own.Metadata[millrace.MetadataDeliveryMode], route = "1", fastReplyRoute
	}
	var err error
	if exchange, key, ok := splitReplyTo(replyTo); ok {
		err = r.toQueueOrExchange(ctx, replyTo, exchange, key)
	} else {
		err = pastNacks(ctx, func() error { return r.submit(ctx, route, "", replyTo, false).outcome() })
	}
	if err != nil {
		p.report.Emit(millrace.Event{Kind: millrace.EventDropped, Shard: r.shard, MessageID: own.UUID, Err: fmt.Errorf("a reply was not sent: %w", err)})
	}
	if errors.Is(err, ErrUnroutable) {
		return nil // with no such queue and no such exchange, the caller has gone
	}
	return err
}

// replying is one reply on its way.
type replying struct {
	*Publisher
	msg   *message.Message
	shard string
	began time.Time
}

func (r replying) submit(ctx context.Context, route, exchange, key string, mandatory bool) *Result {
	e := r.newEntry(exchange, key, r.began)
	e.mandatory, e.shard, e.pinned, e.route = mandatory, r.shard, true, route
	r.Publisher.submit(ctx, e, r.msg, true)
	return e.result
}

// toQueueOrExchange tries the queue first: asking for a missing one closes no channel.
func (r replying) toQueueOrExchange(ctx context.Context, queue, exchange, key string) error {
	var miss error // why the queue did not get it
	err := pastNacks(ctx, func() error {
		result := r.submit(ctx, replyRoute, "", queue, true)
		<-result.done
		// An account may be allowed the reply exchange, and not the default one.
		if errors.Is(result.err, ErrUnroutable) || isForbidden(result.err) {
			miss, result.err = result.err, nil // no failure for the span and the metrics
		}
		return result.outcome()
	})
	if miss == nil {
		return err
	}
	err = pastNacks(ctx, func() error { return r.submit(ctx, riskyReplyRoute, exchange, key, false).outcome() })
	// The broker checks the permission first, also for what was only part of a queue's name.
	if isNotFound(err) || isForbidden(err) && r.lacksExchange(ctx, exchange) {
		return fmt.Errorf("%w; nor is there an exchange %q", miss, exchange)
	}
	return err
}

func (r replying) lacksExchange(ctx context.Context, exchange string) bool {
	ctx, cancel := context.WithTimeout(ctx, callerLeaving)
	defer cancel()
	return isNotFound(r.declare(ctx, declaration{on: func(open func() (*amqp.Channel, error)) error {
		ch, err := open()
		if err != nil {
			return err
		}
		defer ch.Close()
		return ch.ExchangeDeclarePassive(exchange, amqp.ExchangeDirect, false, false, false, false, nil)
	}}))
}

func isForbidden(err error) bool {
	e, ok := errtype.As[*amqp.Error](err)
	return ok && e.Code == amqp.AccessRefused
}

// pastNacks calls send again while it is nacked, for up to [callerLeaving]. The
// queue of a caller that disconnects nacks until the broker has deleted it, which
// only time tells apart from a full one.
func pastNacks(ctx context.Context, send func() error) error {
	err := send()
	until := time.Now().Add(callerLeaving)
	for nacks := 1; errors.Is(err, errNack) && time.Now().Before(until); nacks++ {
		if !backoff.Sleep(ctx, backoff.Exponential(nacks, 20*time.Millisecond, time.Second)) {
			break
		}
		err = send()
	}
	return err
}
