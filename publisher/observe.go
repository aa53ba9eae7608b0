package publisher

import (
	"errors"
	"fmt"
	"maps"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/telemetry"
)

// Observe gives another Watermill publisher the spans and metrics that a
// [Publisher] has, and adds the context to each message's metadata. Pass it to a
// router's AddPublisherDecorators, or call it. The topic names the destination.
func Observe(config millrace.Telemetry) message.PublisherDecorator {
	t := telemetry.New(config)
	return func(inner message.Publisher) (message.Publisher, error) {
		return observed{inner, t, typeName(inner)}, nil
	}
}

type observed struct {
	message.Publisher
	telemetry *telemetry.Telemetry
	typeName  string
}

// typeName is what Watermill's router calls p.
func typeName(p message.Publisher) string {
	if named, ok := p.(fmt.Stringer); ok {
		return named.String()
	}
	return fmt.Sprintf("%T", p)
}

func (o observed) Publish(topic string, msgs ...*message.Message) error {
	sends, traced := make([]*telemetry.Send, len(msgs)), make([]*message.Message, len(msgs))
	for i, msg := range msgs {
		if traced[i] = msg; msg != nil {
			sends[i] = o.telemetry.StartSend(msg.Context(), telemetry.SystemOf(o.typeName, message.PublisherNameFromCtx(msg.Context())), "", topic, msg, false)
			traced[i] = withHeaders(msg, sends[i])
		}
	}
	err := o.Publisher.Publish(topic, traced...)
	for _, send := range sends {
		send.End("", err, failureKind(err))
	}
	return err
}

// withHeaders leaves msg as it is, for its owner may send it again.
func withHeaders(msg *message.Message, send *telemetry.Send) *message.Message {
	if send == nil || len(send.Headers) == 0 {
		return msg
	}
	own := msg.Copy()
	own.SetContext(msg.Context())
	maps.Copy(own.Metadata, send.Headers)
	return own
}

func failureKind(err error) string {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, ErrUnroutable):
		return "unroutable"
	case errors.Is(err, ErrRefused):
		return "refused"
	case errors.Is(err, ErrExpired):
		return "expired"
	case errors.Is(err, ErrUnknown):
		return "unknown"
	case errors.Is(err, ErrBufferFull):
		return "buffer_full"
	case errors.Is(err, ErrClosed):
		return "closed"
	default:
		return "_OTHER" // the conventions' word
	}
}
