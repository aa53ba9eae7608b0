package router_test

import (
	"strconv"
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

func TestAnOutageOfTenRetrySchedulesParksNothing(t *testing.T) {
	t.Parallel()
	for _, backlog := range []int{1, 300} {
		t.Run(strconv.Itoa(backlog), func(t *testing.T) {
			const recovery = 2 * testrig.Delay // as long as the whole schedule
			rig := testrig.New(t)
			var up atomic.Bool
			var handled, failed ids
			r := rig.Start(router.Consumer{Breaker: &middleware.BreakerConfig{Recovery: recovery}}, func(msg *message.Message) error {
				if !up.Load() {
					failed.Add(msg.UUID)
					return errFlaky
				}
				handled.Add(msg.UUID)
				return nil
			})
			sent := testrig.Numbers("", backlog)
			rig.Send(sent...)

			rig.Events.Wait(t, millrace.EventBreakerOpened, 11)
			calls := failed.Len()
			if most := 5 + 8 + len(rig.Events.Of(millrace.EventBreakerHalfOpened)); calls > most {
				t.Errorf("%d calls during the outage: more than the threshold, the workers and the probes", calls)
			}
			up.Store(true)
			waitForAll(t, &handled, sent)
			rig.Events.Wait(t, millrace.EventBreakerClosed, 1)
			rig.Finish(r)
		})
	}
}

func TestAnOpenBreakerLeavesTheBacklogInTheBroker(t *testing.T) {
	rig := testrig.New(t)
	r := rig.Start(router.Consumer{Breaker: &middleware.BreakerConfig{Recovery: time.Hour}}, recording(new(ids)))
	rig.Send(testrig.Numbers("bad", 100)...)

	rig.Events.Wait(t, millrace.EventBreakerOpened, 1)
	rig.Node.WaitDepth(t, rig.Queue.Name, 100)
	testbroker.Eventually(t, "no consumer", func() bool { return rig.Node.Consumers(t, rig.Queue.Name) == 0 })
	must(t, promptly(t, r.Close))
}

func TestBehindABreakerAHopelessMessageIsStillParked(t *testing.T) {
	rig := testrig.New(t)
	r := rig.Start(router.Consumer{Breaker: &middleware.BreakerConfig{Recovery: 50 * time.Millisecond}}, recording(new(ids)))
	rig.Send("bad")
	testbroker.Eventually(t, "the dead letter", func() bool {
		rig.Send("good")
		return len(rig.Events.Of(millrace.EventParked)) > 0
	})
	if dead, failure := rig.DeadLetter(); dead.UUID != "bad" || failure.Attempts != 3 {
		t.Errorf("%s: %+v", dead.UUID, failure)
	}
	must(t, r.Close())
}
