package rpc_test

import (
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
)

func TestARequestWhoseReplyIsRefusedIsParkedAndSaysThatItRan(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithConfig("max_message_size = 65536"))
	for name, c := range map[string]struct {
		bytes int
		args  amqp.Table
		cause string
	}{
		"too large":    {65537, nil, "larger than"},
		"a full queue": {1, amqp.Table{"x-queue-type": "classic", "x-max-length": 1, "x-overflow": "reject-publish"}, "it is full"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := world{testrig.On(t, node), t}
			replies := w.Queue.Name + ".replies"
			_, err := node.Channel(t).QueueDeclare(replies, true, false, false, false, c.args)
			must(t, err)
			node.Publish(t, "", replies, amqp.Publishing{})
			w.serve(router.Consumer{}, rpc.NewCommand("", func(*message.Message, int) ([]byte, error) { return make([]byte, c.bytes), nil }))

			w.Publish(amqp.Publishing{Body: []byte("7"), ReplyTo: replies, DeliveryMode: amqp.Persistent})

			if _, failure := w.DeadLetter(); !strings.Contains(failure.Error, "the command ran") || !strings.Contains(failure.Error, c.cause) {
				t.Errorf("parked with %q", failure.Error)
			}
		})
	}
}
