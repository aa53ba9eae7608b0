package wire_test

import (
	"maps"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

func TestOnlyAFreshDelayIsServedThoughItsTextIsTheSame(t *testing.T) {
	const wait = 300 * time.Millisecond
	watermills := func(msg *message.Message) { delay.Message(msg, delay.For(wait)) }
	byHand := func(msg *message.Message) { msg.Metadata[delay.DelayedForKey] = "300ms" }
	byContext := func(msg *message.Message) { msg.SetContext(delay.WithContext(msg.Context(), delay.For(wait))) }
	for name, c := range map[string]struct{ first, again func(*message.Message) }{
		"delay.Message": {watermills, watermills}, "by hand": {byHand, byHand}, "delay.WithContext": {watermills, byContext},
	} {
		synctest.Test(t, func(t *testing.T) {
			sent, headers := message.NewMessage("", nil), amqp.Table{}
			c.first(sent)
			for key, value := range sent.Metadata {
				headers[key] = value
			}
			time.Sleep(wait)
			var received message.Message
			wire.Unmarshal(&amqp.Delivery{Headers: headers}, &received)
			for key, value := range sent.Metadata {
				if received.Metadata[key] != value {
					t.Errorf("%s: %s arrived as %q", name, key, received.Metadata[key])
				}
			}
			other := message.NewMessage("other", nil)
			maps.Copy(other.Metadata, received.Metadata)
			for _, msg := range []*message.Message{received.Copy(), other, &received} {
				if due, err := wire.DueOf(msg, time.Now()); err != nil || !due.IsZero() {
					t.Errorf("%s: the delivered delay is served again: %v, %v", name, due, err)
				}
				c.again(msg)
				if due, err := wire.DueOf(msg, time.Now()); err != nil || time.Until(due) != wait {
					t.Errorf("%s: the fresh delay is due at %v: %v", name, due, err)
				}
			}
		})
	}
}
