//go:build slow

package router_test

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
)

func TestSlowAKeyBlocksAcrossTheConsumerTimeout(t *testing.T) {
	t.Parallel()
	const limit = 4 * time.Second
	node := testbroker.Private(t, testbroker.WithConsumerTimeout(limit))
	for _, told := range []bool{true, false} {
		t.Run(fmt.Sprint("told of it: ", told), func(t *testing.T) {
			t.Parallel()
			rig, order := testrig.On(t, node), byKey()
			if order.Block = true; told {
				rig.Queue.ConsumerTimeout = limit
			}
			var cured atomic.Bool
			var handled ids
			var attempts testrig.Log[int]
			for range 2 {
				rig.Start(router.Consumer{Order: order, Timeout: time.Second}, func(msg *message.Message) error {
					if msg.UUID == "a-0" && !cured.Load() {
						attempts.Add(middleware.Attempt(msg))
						return errFlaky
					}
					handled.Add(msg.UUID)
					return nil
				})
			}
			rig.Send("a-0", "a-1", "a-2")
			for i, began := 0, time.Now(); time.Since(began) < 5*limit; i++ {
				rig.Send(fmt.Sprint("b-", i))
				waitForAll(t, &handled, []string{fmt.Sprint("b-", i)})
			}
			equal(t, "while it is blocked", ofKey("a", handled.All()))
			cured.Store(true)
			waitForAll(t, &handled, []string{"a-2"})
			equal(t, "out of order", outOfOrder(handled.All()))
			rig.Events.WantNone(t, millrace.EventParked, millrace.EventOrderAtRisk, millrace.EventDisconnected)
			// Each replica that is not told learns the limit from its first timeout.
			if all := rig.Events.Of(millrace.EventInterrupted); told && len(all) > 0 || len(all) > 2 {
				t.Errorf("%d interruptions: %+v", len(all), all)
			}
			if all := attempts.All(); told && all[len(all)-1] != len(all) {
				t.Errorf("the attempts were %v", all)
			}
		})
	}
}
