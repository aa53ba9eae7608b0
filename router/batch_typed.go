package router

import (
	"context"
	"reflect"
	"slices"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/router/internal/batch"
)

// TypedBatch decodes each body as [Typed] does: bodies[i] is that of msgs[i]. A message that cannot
// be decoded is parked as malformed, and is left out. Positions in [BatchErrors] are those in msgs,
// so sort neither slice in place.
func TypedBatch[T any](handle func(ctx context.Context, msgs []*message.Message, bodies []T) error) BatchHandler {
	if handle == nil {
		return nil // for HandleBatch to refuse
	}
	return func(ctx context.Context, all []*message.Message) error {
		failed := BatchErrors{}
		msgs, bodies, positions := make([]*message.Message, 0, len(all)), make([]T, 0, len(all)), make([]int, 0, len(all))
		for i, msg := range all {
			if body, _, err := codec.DecodeMessage[T](msg); err != nil {
				failed[i] = millrace.Malformed(err)
				batch.Refuse(msg, failed[i])
			} else {
				msgs, bodies, positions = append(msgs, msg), append(bodies, body), append(positions, i)
			}
		}
		if len(msgs) == 0 {
			return failed.and(nil)
		}
		given := slices.Clone(bodies)
		named, rest := callBatch(msgs, func(msgs []*message.Message) error { return handle(ctx, msgs, given) })
		for _, i := range named.positions() {
			if hasMoved(given[i], bodies, i) {
				return failed.and(errMoved(i, named[i]))
			}
		}
		for i, err := range named {
			failed[positions[i]] = err
		}
		return failed.and(rest)
	}
}

// hasMoved reports whether body, which is now at position i, was at another. A body that was
// only changed has not.
func hasMoved[T any](body T, before []T, i int) bool {
	same := func(other T) bool { return reflect.DeepEqual(body, other) }
	return !same(before[i]) && slices.ContainsFunc(before, same)
}
