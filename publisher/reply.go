package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
)

// callerLeaving is how long the broker gets to delete a caller's reply queue.
const callerLeaving = 5 * time.Second

// Replies have channels of their own. No exchange can have these names.
const replyRoute, fastReplyRoute = "\nreplies", "\nfast replies"

// Reply answers a request by the plain convention: it sends reply to the queue
// that the request's reply-to names, on the shard that the request came from,
// with its correlation id. It is no error if the caller has gone. A reply queue
// that stays full for 5 s is [ErrRefused].
//
// The reply to a transient request is transient too, and is not confirmed.
func (p *Publisher) Reply(ctx context.Context, request, reply *message.Message) error {
	if request == nil || reply == nil || request.Metadata[millrace.MetadataReplyTo] == "" {
		return errors.New("publisher: Reply needs a reply, and a request that has a reply-to")
	}
	asked, own := request.Metadata, reply.Copy()
	own.Metadata[millrace.MetadataCorrelationID] = cmp.Or(asked[millrace.MetadataCorrelationID], asked[millrace.MetadataMessageID])

	route, shard := replyRoute, asked[millrace.MetadataShard]
	if _, transient := asked[millrace.MetadataDeliveryMode]; transient {
		own.Metadata[millrace.MetadataDeliveryMode], route = "1", fastReplyRoute
	}
	began := time.Now()
	err := pastNacks(ctx, func() error {
		e := p.newEntry("", asked[millrace.MetadataReplyTo], began)
		e.mandatory, e.shard, e.pinned, e.route = false, shard, true, route
		p.submit(ctx, e, own, true)
		return e.result.outcome()
	})
	if err != nil {
		p.report.Emit(millrace.Event{Kind: millrace.EventDropped, Shard: shard, MessageID: own.UUID, Err: fmt.Errorf("a reply was not sent: %w", err)})
	}
	return err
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
