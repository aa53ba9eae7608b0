package rpc_test

import (
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
)

func TestUnderARateARepeatedCallGetsItsReplyAndANewOneWaits(t *testing.T) {
	w := newWorld(t)
	r := w.serve(router.Consumer{Rate: &router.Rate{PerSecond: 1.0 / 3600}, Dedup: &middleware.DedupConfig{}}, rpc.NewCommand("", add))
	client := w.client(rpc.ClientConfig{})
	for range 3 {
		if sum, err := rpc.Call[int](t.Context(), client, rpc.Target{Queue: w.Queue.Name, ID: "once"}, pair{1, 2}); sum != 3 {
			t.Fatal(sum, err)
		}
	}
	w.Send("{}")
	testbroker.Eventually(t, "a new request to wait", func() bool { return r.Status().Consumers[0].Rate.Waiting == 1 })
}

// Otherwise a server that has fallen behind would spend all its permits on callers who have left.
func TestARequestWhoseDeadlineHasPassedUsesNoPermit(t *testing.T) {
	w := newWorld(t)
	w.serve(router.Consumer{Rate: &router.Rate{PerSecond: 1.0 / 3600}}, rpc.NewCommand("", func(*message.Message, pair) (int, error) { return 1, nil }))
	late := amqp.Publishing{Body: []byte("{}"), Headers: amqp.Table{rpc.HeaderDeadline: time.Now().Add(-time.Minute).Format(time.RFC3339)}}
	w.Publish(late, late, late)
	w.Events.Wait(t, millrace.EventDropped, 3)
	if n, err := rpc.Call[int](t.Context(), w.client(rpc.ClientConfig{}), w.to(""), pair{}); n != 1 {
		t.Fatal(n, err)
	}
}
