package rpc_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
)

func TestASpringCallerIsAnsweredThroughItsExchange(t *testing.T) {
	rig := testrig.New(t)
	replies, ch := rig.Queue.Name+".replies", rig.Node.Channel(t)
	_, err := ch.QueueDeclare(replies, true, false, false, false, nil)
	testrig.Must(t, err)
	testrig.Must(t, ch.QueueBind(replies, replies, "amq.direct", false, nil))
	r := rig.Router()
	echo := rpc.NewCommand("", func(_ *message.Message, text string) (string, error) { return text, nil })
	testrig.Must(t, rpc.Serve(r, router.Consumer{Queue: rig.Queue}, echo))
	rig.Run(r)

	for _, exchange := range []string{"missing", "amq.direct"} {
		rig.Publish(amqp.Publishing{ReplyTo: exchange + "/" + replies, CorrelationId: exchange, ContentType: "application/json", Body: []byte(`"hello"`)})
	}

	if d := rig.Node.Take(t, replies, 1)[0]; d.CorrelationId != "amq.direct" || string(d.Body) != `"hello"` {
		t.Errorf("the reply to %q is %s", d.CorrelationId, d.Body)
	}
	rig.Finish(r)
}
