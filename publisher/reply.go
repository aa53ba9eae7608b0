package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
)

// Replies have channels of their own. No exchange can have these names.
const replyRoute, fastReplyRoute = "\nreplies", "\nfast replies"

// Reply answers a request by the plain convention: it sends reply to the queue
// that the request's reply-to names, on the shard that the request came from,
// with its correlation id. It is no error if the caller has gone.
//
// The reply to a transient request is transient too, and is not confirmed.
func (p *Publisher) Reply(ctx context.Context, request, reply *message.Message) error {
	if request == nil || reply == nil || request.Metadata[millrace.MetadataReplyTo] == "" {
		return errors.New("publisher: Reply needs a reply, and a request that has a reply-to")
	}
	asked, own := request.Metadata, reply.Copy()
	own.Metadata[millrace.MetadataCorrelationID] = cmp.Or(asked[millrace.MetadataCorrelationID], asked[millrace.MetadataMessageID])

	e := p.newEntry("", asked[millrace.MetadataReplyTo], time.Now())
	e.mandatory, e.shard, e.pinned, e.route = false, asked[millrace.MetadataShard], true, replyRoute
	if _, transient := asked[millrace.MetadataDeliveryMode]; transient {
		own.Metadata[millrace.MetadataDeliveryMode], e.route = "1", fastReplyRoute
	}
	p.submit(ctx, e, own, true)
	err := e.result.outcome()
	if err != nil {
		p.report.Emit(millrace.Event{Kind: millrace.EventDropped, Shard: e.shard, MessageID: own.UUID, Err: fmt.Errorf("a reply was not sent: %w", err)})
	}
	return err
}
