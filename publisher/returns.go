package publisher

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

// markReturned finds the flight that the broker could not route. A return has no
// sequence number and ids need not be unique, so it is known only by its
// content. All the flights that cannot be told apart are marked: an error too
// many costs a duplicate, and one too few a message.
func markReturned(flights []flight, r amqp.Return) {
	var candidates []*flight
	for i := range flights {
		if flights[i].mandatory {
			candidates = append(candidates, &flights[i])
		}
	}
	for _, same := range []func(*flight) bool{
		func(f *flight) bool { return f.exchange == r.Exchange && f.key == r.RoutingKey },
		func(f *flight) bool { return f.publishing.MessageId == r.MessageId },
		func(f *flight) bool { return bytes.Equal(f.publishing.Body, r.Body) },
		func(f *flight) bool { return maps.EqualFunc(f.publishing.Headers, r.Headers, sameValue) },
	} {
		// The first return of many twins has marked them all.
		if !slices.ContainsFunc(candidates, func(f *flight) bool { return f.returned == nil }) {
			return
		}
		// What matches none tells nothing: a broker may add headers.
		if len(candidates) > 1 && slices.ContainsFunc(candidates, same) {
			candidates = slices.DeleteFunc(candidates, func(f *flight) bool { return !same(f) })
		}
	}
	hint := "no queue is bound for it"
	if r.Exchange == "" {
		hint = "there is no such queue"
	}
	cause := fmt.Errorf("%s: %w", hint, &amqp.Error{Code: int(r.ReplyCode), Reason: r.ReplyText, Server: true})
	for _, f := range candidates {
		f.returned = cause
	}
}

// sameValue reports whether two header values are the same on the wire.
func sameValue(a, b any) bool {
	if text, ok := a.(string); ok {
		return text == b
	}
	return wire.Encode(amqp.Table{"": a}) == wire.Encode(amqp.Table{"": b})
}
