package router

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
)

// AckMode says when a message is acked.
type AckMode int

const (
	// AckAuto settles a message by what its handler returns.
	AckAuto AckMode = iota

	// AckManual frees the worker when the handler returns nil, and leaves the
	// message unsettled until [Settle], or its Ack or Nack, is called from any
	// goroutine. If the timeout comes first, the attempt has failed. Prefetch
	// bounds the unsettled messages.
	AckManual

	// AckAtMostOnce acks before the handler runs, so a crash loses the message.
	// One that fails is parked, never retried.
	AckAtMostOnce
)

var errNacked = errors.New("the handler nacked the message")

type verdictKey struct{}

// Settle ends the attempt at a message under [AckManual], as if its handler had
// returned err. Only the first call counts, and none after the timeout.
func Settle(msg *message.Message, err error) {
	if verdict, ok := msg.Context().Value(verdictKey{}).(*atomic.Pointer[error]); ok {
		verdict.CompareAndSwap(nil, &err)
	}
	if err == nil {
		msg.Ack()
	} else {
		msg.Nack()
	}
}

// settledLater returns only once the message is settled, so that the stack sees
// an ordinary handler.
func settledLater(handle message.HandlerFunc) message.HandlerFunc {
	return func(msg *message.Message) ([]*message.Message, error) {
		ctx, verdict := msg.Context(), new(atomic.Pointer[error])
		own := msg.Copy()
		own.SetContext(context.WithValue(ctx, verdictKey{}, verdict))
		out, err := handle(own)
		if err != nil {
			return nil, err
		}
		if control := delivery.ControlOf(msg); control != nil {
			control.Release()
			control.Yield(ctx, func() bool { return chans.IsClosed(own.Acked()) || chans.IsClosed(own.Nacked()) })
		}
		select {
		case <-own.Acked():
		case <-own.Nacked():
			err = errNacked
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if first := verdict.Load(); first != nil {
			err = *first
		}
		if err != nil {
			return nil, err
		}
		return out, nil
	}
}
