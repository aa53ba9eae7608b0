package adopt

import (
	"bytes"
	"context"
	"sync/atomic"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/internal/consume"
)

// relay is one delivery, from the worker that takes it until it is settled.
type relay struct {
	delivery.Control
	sub *subscription

	msg    *message.Message // the stack's
	theirs *message.Message // nil if the service's marshaler could not read it
	first  *message.Message // what the stack's starts as, at each attempt
	reply  deferredReply

	handedOut atomic.Bool
}

var _ delivery.Relay = (*relay)(nil)

func newRelay(s *subscription, msg *message.Message) *relay {
	r := &relay{Control: delivery.ControlOf(msg), sub: s, msg: msg}
	if r.theirs, _ = s.read(consume.RawOf(r.Control), msg); r.theirs != nil { // else each attempt tries again
		r.first = forStack(r.theirs, msg)
	} else {
		r.first = msg.Copy()
	}
	fresh := r.Read()
	msg.UUID, msg.Payload, msg.Metadata = fresh.UUID, fresh.Payload, fresh.Metadata
	msg.SetContext(context.WithValue(msg.Context(), delivery.Key{}, r))
	return r
}

func relayOf(ctx context.Context) *relay {
	r, _ := ctx.Value(delivery.Key{}).(*relay)
	return r
}

// handle runs the stack.
func (r *relay) handle() (acked bool) {
	_, err := r.sub.chain(r.msg)
	outcome := middleware.OutcomeOf(r.msg)
	gaveUp := outcome.Kind == millrace.EventParked || outcome.Kind == millrace.EventDropped || outcome.Kind == millrace.EventRejected
	if err := r.reply.end(gaveUp); err != nil {
		r.sub.subscriber.broker.report.Log().Error("millrace: the caller of a command that failed got no reply", "queue", r.Queue(), "error", err)
	}
	// The queue may have a dead-letter exchange that the config does not show.
	verdict, _ := errtype.As[*millrace.PermanentError](outcome.Err)
	if gaveUp && r.sub.queue.cfg.Consume.NoRequeueOnNack && (verdict == nil || verdict.Reason != millrace.ReasonDiscarded) {
		r.Reject()
	}
	return err == nil
}

// relayAttempt is the handler at the end of the stack.
func relayAttempt(msg *message.Message) ([]*message.Message, error) {
	r := relayOf(msg.Context())
	own, err := r.forHandler(msg)
	if err != nil {
		return nil, unreadable(err)
	}
	if r.handedOut.Swap(true) || middleware.Attempt(msg) > 1 { // as after a nack
		own.Metadata[wamqp.MetadataRedeliveredKey] = "true"
	}
	ctx := msg.Context()
	if raw := consume.RawOf(r.Control); raw.ContentType+raw.ContentEncoding != "" && bytes.HasSuffix(raw.Body, own.Payload) {
		ctx = codec.WithLabels(ctx, own, raw.ContentType, raw.ContentEncoding) // unless the service's marshaler has decoded the body
	}
	err = newAttempt(ctx, r, own).send()
	if err != nil && r.sub.isForSibling(r.first) {
		consume.Decline(r.Control)
		backoff.Sleep(msg.Context(), nackDelay)
		return nil, delivery.KeptError{Err: err}
	}
	return nil, err
}

// forHandler returns a new message for an attempt, whose own in the stack is msg.
func (r *relay) forHandler(msg *message.Message) (*message.Message, error) {
	if r.theirs == nil {
		return r.sub.read(consume.RawOf(r.Control), r.Original())
	}
	own := r.theirs.Copy()
	own.Payload = msg.Payload // which is a copy
	return own, nil
}

// unreadable is final, unless the marshaler depends on something that is down.
func unreadable(err error) error {
	if c := millrace.CategoryOf(err); c == millrace.CategoryTransient || c == millrace.CategoryExternal {
		return err
	}
	return millrace.Malformed(err)
}

func (r *relay) Read() *message.Message { return r.first.Copy() }
func (r *relay) Routed() bool           { return r.sub.routed }
func (r *relay) Handler() string        { return r.sub.handlerName() }
func (r *relay) Rejects() bool          { return r.sub.rejects() }

func (r *relay) Owns(msg *message.Message) bool {
	ctx := msg.Context()
	if relayOf(ctx) != r {
		return false
	}
	if a := attemptIn(ctx); a != nil && a.relay == r {
		return a.owns(msg)
	}
	return true // it is within the stack
}
