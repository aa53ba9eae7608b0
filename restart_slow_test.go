//go:build slow

package millrace_test

import (
	"context"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// The broker has its default timer, and whether a restart stalls it is a matter of luck. So
// the test restarts it a few times, and checks what must hold either way.
func TestSlowAfterARestartRetriesAndDelaysArriveOrTheStallIsReported(t *testing.T) {
	t.Parallel()
	rig := testrig.On(t, testbroker.Private(t))
	rig.Queue.Retry.Delays = topology.FixedDelay(2 * time.Second)
	// The broker starts its queues one by one, and stalls those whose target comes much later.
	rig.Queue.Name, rig.Config.Ladder = "orders", topology.Ladder{}
	for i := range 60 {
		between := []string{"millrace.delay.5-", "millrace.delay.a", "n", "orders."}[i%4] + strconv.Itoa(i)
		_, err := rig.Node.Channel(t).QueueDeclare(between, true, false, false, false, amqp.Table{"x-queue-type": "quorum"})
		testrig.Must(t, err)
	}
	var awaited sync.Map
	missing := func() (n int) {
		awaited.Range(func(any, any) bool { n++; return true })
		return n
	}
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		if string(msg.Payload) == "fails once" && middleware.Attempt(msg) == 1 {
			return errFlaky
		}
		awaited.Delete(msg.UUID)
		return nil
	})
	hazards := func() int { status := r.Status(); return len(status.Hazards) + len(status.Consumers[0].Hazards) }
	random, next := rand.New(rand.NewPCG(1, 2)), 0
	send := func() (ids []string) {
		for _, body := range []string{"delayed", "delayed", "fails once"} {
			next++
			msg, wait := message.NewMessage(strconv.Itoa(next), []byte(body)), time.Duration(0)
			if body == "delayed" {
				wait = time.Duration(random.Int64N(int64(6 * time.Second)))
			}
			awaited.Store(msg.UUID, true)
			testrig.Must(t, r.Publisher().PublishAfter(context.Background(), wait, "", rig.Queue.Name, msg))
			ids = append(ids, msg.UUID)
		}
		return ids
	}

	for restart := 1; restart <= 3 && missing() == 0; restart++ {
		for range 300 {
			send()
			backoff.Sleep(t.Context(), 5*time.Millisecond)
		}
		rig.Node.Restart(t)
		back := time.Now()
		// Fewer than 32 in a delay queue hold up no others, and only the doctor sees them.
		testbroker.Eventually(t, "the messages, or a hazard", func() bool {
			if missing() == 0 || hazards() > 0 || time.Since(back) < 15*time.Second {
				return missing() == 0 || hazards() > 0
			}
			_, most := stuckIn(t, rig.Node)
			return most < 32
		})
		t.Logf("restart %d: after %v, %d messages are missing and there are %d hazards", restart, time.Since(back).Round(time.Second), missing(), hazards())
	}

	var fresh []string
	for range 40 {
		fresh = append(fresh, send()...)
	}
	for _, id := range fresh {
		testbroker.Eventually(t, "message "+id+", which was sent after the restart", func() bool { _, waits := awaited.Load(id); return !waits })
	}

	testbroker.Eventually(t, "every message to have arrived, or to be kept by the broker", func() bool {
		all, _ := stuckIn(t, rig.Node)
		return missing() <= all
	})
}

// stuckIn counts the messages that the node's queues have yet to move on, and the most in one.
func stuckIn(t *testing.T, node *testbroker.Node) (all, most int) {
	var counts []int
	node.Eval(t, &counts, `[0 | [N || Q <- rabbit_amqqueue:list(), [{messages_dlx, N}] <- [rabbit_amqqueue:info(Q, [messages_dlx])], is_integer(N)]]`)
	for _, n := range counts {
		all, most = all+n, max(most, n)
	}
	return all, most
}
