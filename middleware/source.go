package middleware

import (
	"context"
	"errors"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/telemetry"
)

// watermillAMQP is what a router calls watermill-amqp's subscriber.
const watermillAMQP = "amqp.Subscriber"

var errPhantom = errors.New("watermill-amqp's subscriber made up an empty message, as it does when its consumer ends")

// isPhantom reports whether msg is the zero delivery that watermill-amqp reads
// from a closed channel. No real one has neither an exchange nor a routing key.
// A retry would turn it into a real message.
func isPhantom(msg *message.Message) bool {
	return msg.UUID == "" && len(msg.Payload) == 0 && fromOurMarshaler(msg) &&
		msg.Metadata[millrace.MetadataExchange] == "" && msg.Metadata[millrace.MetadataRoutingKey] == "" &&
		message.SubscriberNameFromCtx(msg.Context()) == watermillAMQP
}

func fromOurMarshaler(msg *message.Message) bool {
	_, ok := msg.Metadata[millrace.MetadataExchange]
	return ok
}

func usesDefaultMarshaler(ctx context.Context, msg *message.Message) bool {
	return !fromOurMarshaler(msg) && message.SubscriberNameFromCtx(ctx) == watermillAMQP
}

// fromOtherSource reports whether a router's subscriber delivered msg without
// Millrace's marshaler, so that it may not survive a retry queue. The name of a
// decorated subscriber does not tell more.
func fromOtherSource(ctx context.Context, msg *message.Message) bool {
	return !fromOurMarshaler(msg) && message.SubscriberNameFromCtx(ctx) != ""
}

// fromOtherPubSub is fromOtherSource for a subscriber whose name shows that it is not RabbitMQ's.
func fromOtherPubSub(ctx context.Context, msg *message.Message) bool {
	if !fromOtherSource(ctx, msg) {
		return false
	}
	system := telemetry.SystemOf(message.SubscriberNameFromCtx(ctx))
	return system != telemetry.RabbitMQ && system != telemetry.Unknown
}
