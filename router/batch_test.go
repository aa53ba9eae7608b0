package router_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
)

func TestOneBadMessageInABatchMakesOneDeadLetter(t *testing.T) {
	t.Parallel()
	for _, attempts := range []int{1, 3} {
		t.Run(fmt.Sprint(attempts, " attempts"), func(t *testing.T) {
			rig := testrig.New(t)
			rig.Queue.Retry.Attempts = attempts
			rig.Declare()
			good := testrig.Numbers("m", 1999)
			rig.Send(slices.Insert(slices.Clone(good), 777, "bad")...)

			var seen ids
			rt := rig.Router()
			must(t, rt.HandleBatch(router.Consumer{Queue: rig.Queue}, router.Batch{Size: 100, Wait: 50 * time.Millisecond},
				func(_ context.Context, msgs []*message.Message) error {
					if slices.ContainsFunc(msgs, func(msg *message.Message) bool { return msg.UUID == "bad" }) {
						return errFlaky
					}
					for _, msg := range msgs {
						seen.Add(msg.UUID)
					}
					return nil
				}))
			rig.Run(rt)

			waitForAll(t, &seen, good)
			if msg, failure := rig.DeadLetter(); msg.UUID != "bad" || failure.Attempts != attempts {
				t.Errorf("parked %q after %d attempts", msg.UUID, failure.Attempts)
			}
			rig.Finish(rt)
			if parked := len(rig.Events.Of(millrace.EventParked)); parked != 1 || seen.Len() != len(good) {
				t.Errorf("%d were parked, and %d of %d handled", parked, seen.Len(), len(good))
			}
		})
	}
}
