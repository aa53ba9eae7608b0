package publisher_test

import (
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
)

// nackingCaller returns a request whose reply queue nacks every reply.
func nackingCaller(t *testing.T, node *testbroker.Node) (request *message.Message, queue string) {
	t.Helper()
	queue = newQueue(t, node, amqp.Table{"x-queue-type": "classic", "x-max-length": 1, "x-overflow": "reject-publish"})
	node.Publish(t, "", queue, amqp.Publishing{})
	return msg("request", millrace.MetadataReplyTo, queue), queue
}

// A queue that is being deleted nacks for too short a time to aim at, so a full
// one stands in for it.
func TestAReplyIsNoErrorIfTheCallersQueueNacksAndThenGoes(t *testing.T) {
	node := testbroker.Shared(t)
	request, queue := nackingCaller(t, node)
	p, ch := start(t, node.URL(), publisher.Config{}), node.Channel(t)
	must(t, p.Reply(t.Context(), msg("warm-up", millrace.MetadataReplyTo, "gone"), msg("reply")))
	deleted := make(chan error, 1)
	time.AfterFunc(short, func() {
		_, err := ch.QueueDelete(queue, false, false, false)
		deleted <- err
	})

	err := p.Reply(t.Context(), request, msg("reply"))

	must(t, <-deleted)
	must(t, err)
	if n := p.count(millrace.EventDropped); n != 0 {
		t.Errorf("%d replies were reported as dropped", n)
	}
}

func TestAReplyToAQueueThatStaysFullIsRefused(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	request, _ := nackingCaller(t, node)
	p := start(t, node.URL(), publisher.Config{})

	ctx := within(t, testbroker.Patience)
	wantIs(t, p.Reply(ctx, request, msg("reply")), publisher.ErrRefused)
	must(t, ctx.Err())
	if n := p.count(millrace.EventDropped); n != 1 {
		t.Errorf("it was reported as dropped %d times", n)
	}
}
