package consume

import (
	"context"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

// returnSuspects is for a queue that has no use for a suspects queue, but may have had. It
// sends what is in the suspects queue to the work queue, and reports whether more may come.
func returnSuspects(stopping context.Context, q *queue, conn *link.Conn) (again bool) {
	channel, err := conn.Channel()
	if err != nil {
		return true
	}
	// Closing it returns what is unacked.
	defer channel.Close()
	found, err := channel.QueueDeclarePassive(q.layout.SuspectsQueue(), true, false, false, false, nil)
	if e, ok := errtype.As[*amqp.Error](err); ok && (e.Code == amqp.NotFound || e.Code == amqp.AccessRefused) {
		return false
	}
	for range found.Messages {
		raw, got, err := channel.Get(found.Name, false)
		if err != nil || !got || stopping.Err() != nil {
			break
		}
		msg := message.NewMessage("", nil)
		wire.Unmarshal(&raw, msg)
		err = q.send(stopping, q.name, msg)
		if _, tooLarge := wire.SizeLimitIn(err); tooLarge && raw.Reject(false) == nil { // the suspects queue dead-letters it
			q.emit(millrace.Event{Kind: millrace.EventRejected, MessageID: msg.UUID, Category: millrace.CategoryConfiguration, Err: err})
		} else if err != nil || raw.Ack(false) != nil {
			break
		}
	}
	return true
}
