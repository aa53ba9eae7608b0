package router_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestARetryQueueThatDoesNotConfirmHoldsUpNoneOfTheApplicationsMessages(t *testing.T) {
	const room = 20
	rig, seen := testrig.New(t), &ids{}
	rig.Config.Buffer = publisher.Buffer{Messages: room, MaxAge: 5 * testbroker.Patience}
	r := rig.Start(router.Consumer{Workers: 2 * room}, recording(seen))
	exchange := testbroker.Name(t)
	healthy := topology.Queue{Name: testbroker.Name(t), Bindings: []topology.Binding{{Exchange: exchange, Key: "key"}}}
	must(t, r.Publisher().Declare(t.Context(), healthy))
	plan, err := rig.Queue.Plan()
	must(t, err)
	for _, q := range plan.Queues {
		if q.Role == topology.RoleRetry {
			rig.Node.SuspendLeader(t, q.Name)
		}
	}
	rig.Send(testrig.Numbers("bad", 2*room)...)
	seen.Wait(t, room)
	ctx, cancel := context.WithTimeout(t.Context(), testbroker.Patience)
	defer cancel()

	for i := range 10 {
		msg := message.NewMessage(fmt.Sprint(i), []byte("{}"))
		must(t, r.Publisher().PublishTo(ctx, exchange, "key", msg))
		must(t, r.Publisher().PublishTo(ctx, "", healthy.Name, msg))
		must(t, r.Publisher().PublishAfter(ctx, testrig.Delay+time.Millisecond, "", healthy.Name, msg))
	}

	rig.Node.WaitDepth(t, healthy.Name, 30)
}
