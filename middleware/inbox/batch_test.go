package inbox_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/router"
)

func TestTheInboxIsRefusedRoundABatchHandlerAndItsMessagesAreKept(t *testing.T) {
	w, rig := newWorld(t, inbox.Config{}).migrated(), testrig.On(t, testbroker.Shared(t))
	rig.Queue.Retry.Attempts = 1
	r := rig.Router()
	r.Watermill().AddMiddleware(func(next message.HandlerFunc) message.HandlerFunc {
		handle := w.Wrap("h", func(msg *message.Message) error {
			_, err := next(msg)
			return err
		})
		return func(msg *message.Message) ([]*message.Message, error) { return nil, handle(msg) }
	})
	must(t, r.HandleBatch(router.Consumer{Queue: rig.Queue}, router.Batch{Wait: time.Millisecond}, func(context.Context, []*message.Message) error {
		t.Error("the handler ran")
		return nil
	}))
	rig.Run(r)
	rig.Send("a", "b")

	if e := rig.Events.Wait(t, millrace.EventRetried, 4)[0]; e.Category != millrace.CategoryConfiguration || !strings.Contains(e.Err.Error(), "inside the batch handler") {
		t.Errorf("it was retried with %+v", e)
	}
	if hazards := r.Status().Consumers[0].Hazards; len(hazards) != 1 || !strings.Contains(hazards[0].Text, "cannot go round a batch") {
		t.Errorf("the hazards are %v", hazards)
	}
	must(t, r.Close())
	if n := testdb.Count(t, w.pool, "SELECT count(*) FROM millrace_inbox"); n != 0 {
		t.Errorf("%d messages are recorded as handled", n)
	}

	r = rig.Start(router.Consumer{}, w.Handler("h", bump(0)))
	testbroker.Eventually(t, "both messages", func() bool { return testdb.Count(t, w.pool, "SELECT count(*) FROM millrace_inbox") == 2 })
	must(t, r.Close())
	rig.Events.WantNone(t, millrace.EventParked)
	w.expect(2)
}

func TestInsideABatchHandlerEachMessageTakesEffectOnceThoughItsBatchRunsAgain(t *testing.T) {
	w, rig := newWorld(t, inbox.Config{}).migrated(), testrig.On(t, testbroker.Shared(t))
	rig.Queue.Retry.Attempts = 1
	rig.Declare()
	rig.Send("a", "b", "a", "bad", "c")
	one := w.Handler("h", func(msg *message.Message, tx pgx.Tx) error {
		if err := bump(0)(msg, tx); err != nil || msg.UUID != "bad" {
			return err
		}
		return errFlaky
	})
	r := rig.Router()
	must(t, r.HandleBatch(router.Consumer{Queue: rig.Queue}, router.Batch{Size: 5, Wait: time.Minute}, func(_ context.Context, msgs []*message.Message) error {
		for _, msg := range msgs {
			if err := one(msg); err != nil {
				return err
			}
		}
		return nil
	}))
	rig.Run(r)
	rig.Events.Wait(t, millrace.EventProcessed, 5)
	if dead, _ := rig.DeadLetter(); dead.UUID != "bad" {
		t.Errorf("%s was parked", dead.UUID)
	}
	rig.Finish(r)
	w.expect(3)
}
