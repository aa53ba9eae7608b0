package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/publisher"
)

// maxStrikes is how often a request may be on a channel that the broker closes
// before it is taken for the cause.
const maxStrikes = 3

// triesPerShard bounds the search for a shard that has the queue.
const triesPerShard = 5

// Target says what is called. Only Queue is required.
type Target struct {
	Queue string

	// Command is the name that the server gave to [NewCommand].
	Command string

	// ID is the request's UUID. Give the same one again to get the stored reply of
	// a server that has dedup. Default: a random one.
	ID string

	// Metadata travels as headers.
	Metadata message.Metadata
}

// Call sends a request and waits for its reply, until ctx ends:
//
//	sum, err := rpc.Call[float64](ctx, client, rpc.Target{Queue: "math", Command: "add"}, pair{1, 2})
//
// An error reply is an [*Error]. A missing queue is [publisher.ErrUnroutable]
// and a full one [publisher.ErrRefused]. An unanswered request is sent again after
// a reconnect, so without dedup on the server it may run twice.
func Call[Result, Request any](ctx context.Context, c *Client, to Target, request Request) (result Result, err error) {
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.config.Timeout)
		defer cancel()
	}
	sent := content{contentType: c.config.ContentType}
	if raw, ok := any(request).([]byte); ok {
		sent = content{contentType: codec.BytesType, body: raw}
	} else if sent.body, err = codec.Encode(sent.contentType, request); err != nil {
		return result, fmt.Errorf("rpc: encoding the request: %w", err)
	} else {
		sent.body, sent.encoding = codec.Compression(c.config.Compression).Apply(sent.body)
	}
	accepted := c.config.Compression.Encoding
	if _, raw := any(&result).(*[]byte); raw {
		accepted = "" // it would get the compressed bytes
	}
	reply, err := c.call(ctx, to, sent, accepted)
	if err != nil {
		return result, err
	}
	if result, _, err = codec.DecodeMessage[Result](reply.message()); err != nil {
		return result, fmt.Errorf("rpc: decoding the reply from queue %.255q: %w", to.Queue, err)
	}
	return result, nil
}

// content is the body of a request or a reply, as it is on the wire.
type content struct {
	contentType, encoding string
	body                  []byte
}

func (c content) message() *message.Message {
	return &message.Message{Payload: c.body, Metadata: message.Metadata{millrace.MetadataContentType: c.contentType, millrace.MetadataContentEncoding: c.encoding}}
}

// call is one request, from when it is made until its caller has gone.
type call struct {
	queue      string
	publishing amqp.Publishing
	sent       chan sending    // one for each time that it is taken from the outbox
	outcome    chan outcome    // only the first counts
	gone       <-chan struct{} // closed when its caller gives up
	address    string          // of the broker that it was last sent to
}

type sending struct {
	confirm  *amqp.DeferredConfirmation // nil in the fast mode, or if it was not written
	channel  *amqp.Channel
	requests *requests
	session  *session
}

type outcome struct {
	reply   content
	headers amqp.Table
	err     error
}

func (c *Client) call(ctx context.Context, to Target, body content, accepted string) (reply content, err error) {
	id := watermill.NewUUID()
	msg := message.NewMessage(cmp.Or(to.ID, id), body.body)
	md := msg.Metadata
	wire.CopyMetadata(md, to.Metadata)
	deadline, _ := ctx.Deadline()
	md[HeaderDeadline] = deadline.UTC().Format(time.RFC3339Nano)
	md[millrace.MetadataContentType], md[millrace.MetadataType], md[millrace.MetadataCorrelationID] = body.contentType, to.Command, id
	if body.encoding != "" {
		md[millrace.MetadataContentEncoding], md[wire.HeaderCompressed] = body.encoding, "true"
	}
	if md[HeaderAcceptEncoding] = accepted; accepted == "" {
		delete(md, HeaderAcceptEncoding) // also one that was copied from another request
	}
	if c.config.Fast {
		md[millrace.MetadataDeliveryMode] = "1"
	}
	span := c.report.Telemetry.StartSend(ctx, telemetry.RabbitMQ, "", to.Queue, msg, false)
	call := &call{queue: to.Queue, gone: ctx.Done(), sent: make(chan sending, 1), outcome: make(chan outcome, 1)}
	defer func() {
		failure := err
		if answerIn(err) != nil {
			failure = nil
		}
		span.End(call.address, failure, kindOf(failure))
	}()
	if span != nil {
		maps.Copy(md, span.Headers)
	}

	call.publishing, err = millrace.Marshaler{}.Marshal(msg)
	if err = cmp.Or(err, wire.CheckShort("the queue's name", to.Queue)); err != nil {
		return reply, fmt.Errorf("rpc: %w", err)
	}
	c.mu.Lock()
	c.waiting[id] = call
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.waiting, id)
	}()

	o := c.await(ctx, call)
	if wire.Text(o.headers[HeaderReason]) == string(millrace.ReasonDiscarded) && !time.Now().Before(deadline) {
		o.err = context.DeadlineExceeded // the server has noticed before ctx has
	}
	if o.err != nil {
		return reply, fmt.Errorf("rpc: calling queue %.255q: %w", to.Queue, o.err)
	}
	if text, failed := o.headers[HeaderError]; failed {
		reason, category, code := wire.Text(o.headers[HeaderReason]), wire.Text(o.headers[HeaderCategory]), wire.Text(o.headers[HeaderCode])
		return reply, &Error{Reason: millrace.Reason(reason), Category: millrace.Category(category), Message: wire.Text(text), Code: Code(code)}
	}
	return o.reply, nil
}

// await sends the request, and again whenever the session that would get its
// reply is lost.
func (c *Client) await(ctx context.Context, call *call) outcome {
	var s sending
	var confirmed, lost <-chan struct{}
	for outbox, strikes, returns := c.outbox, 0, 0; ; {
		select {
		case outbox <- call:
			outbox = nil
		case s = <-call.sent:
			call.address = s.session.conn.Address
			if lost = s.session.ctx.Done(); s.confirm != nil {
				confirmed = s.confirm.Done()
			}
		case <-confirmed:
			// The client nacks all that is in flight when a channel closes.
			if confirmed = nil; !s.confirm.Acked() && !s.channel.IsClosed() {
				s.requests.nacked.Store(true)
				return outcome{err: fmt.Errorf("%w: the queue is full, or has failed", publisher.ErrRefused)}
			}
		case <-lost:
			cause := context.Cause(s.session.ctx)
			if e, ok := errtype.As[*amqp.Error](cause); ok && e.Server && e.Recover && (s.confirm == nil || !s.confirm.Acked()) {
				if strikes++; strikes == maxStrikes {
					return outcome{err: fmt.Errorf("%w: %w", publisher.ErrRefused, cause)}
				}
				backoff.Sleep(ctx, backoff.Jitter(backoff.Pause)) // apart from the others that were struck
			}
			outbox, confirmed, lost = c.outbox, nil, nil
		case o := <-call.outcome:
			if o.err == nil || len(c.links) == 1 || returns == triesPerShard*len(c.links) {
				return o
			}
			// Another shard may have the queue.
			if returns++; outbox == nil && lost == nil {
				select {
				case <-call.sent: // it has been written, so this is on its way
				case <-ctx.Done():
					return o
				}
			}
			backoff.Sleep(ctx, time.Duration(returns)*time.Millisecond)
			outbox, confirmed, lost = c.outbox, nil, nil
		case <-ctx.Done():
			return outcome{err: errors.Join(context.Cause(ctx), c.trouble())}
		case <-c.life.Done():
			return outcome{err: context.Cause(c.life)}
		}
	}
}

// settle ignores an id that nobody waits for any more.
func (c *Client) settle(id string, o outcome) {
	c.mu.Lock()
	call := c.waiting[id]
	c.mu.Unlock()
	if call != nil {
		select {
		case call.outcome <- o:
		default:
		}
	}
}

func kindOf(err error) string {
	switch _, remote := errtype.As[*Error](err); {
	case remote:
		return "remote"
	case errors.Is(err, publisher.ErrUnroutable):
		return "unroutable"
	case errors.Is(err, publisher.ErrRefused):
		return "refused"
	case errors.Is(err, context.DeadlineExceeded):
		return "expired"
	default:
		return "_OTHER"
	}
}
