package inbox_test

import (
	"sync/atomic"
	"testing"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestUnderTheKitTheAMQPMessageIDNamesAMessageThroughRetriesAndReplays(t *testing.T) {
	var events testrig.Events
	w, rig := newWorld(t, inbox.Config{OnEvent: events.Record}).migrated(), testrig.On(t, testbroker.Shared(t))
	var calls atomic.Int32
	// The topic is not the queue's name.
	config := amqp.NewDurableQueueConfig(rig.Node.URL())
	config.Queue.GenerateName = amqp.GenerateQueueNameConstant(rig.Queue.Name)
	kit := newKit(t, rig)
	sub, err := kit.Subscriber(config, watermill.NopLogger{})
	must(t, err)
	r, err := message.NewRouter(message.RouterConfig{}, watermill.NopLogger{})
	must(t, err)
	r.AddNoPublisherHandler("h", "topic", sub, w.Handler("h", func(msg *message.Message, tx pgx.Tx) error {
		if calls.Add(1) <= 4 { // all attempts, and the first after the replay
			return errFlaky
		}
		return bump(0)(msg, tx)
	})).AddMiddleware(kit.Middleware)
	testrig.RunWatermill(t, r)

	rig.Publish(amqp091.Publishing{MessageId: "order-7"})
	if e := rig.Events.Wait(t, millrace.EventParked, 1)[0]; calls.Load() != 3 {
		t.Fatalf("parked after %d calls: %v", calls.Load(), e.Err)
	}
	dead, err := deadletter.New(deadletter.Config{Connection: millrace.Connection{URLs: []string{rig.Node.URL()}}, Queue: rig.Queue})
	must(t, err)
	_, err = dead.Replay(t.Context(), deadletter.Filter{}, deadletter.Pace{})
	must(t, err)
	rig.Publish(amqp091.Publishing{MessageId: "order-7"})
	if e := events.Wait(t, millrace.EventDuplicate, 1)[0]; e.MessageID != "order-7" {
		t.Errorf("the duplicate is called %q", e.MessageID)
	}
	w.expect(1)
	if n := testdb.Count(t, w.pool, "SELECT count(*) FROM millrace_inbox WHERE message_id = 'order-7'"); n != 1 {
		t.Errorf("%d records", n)
	}
}
