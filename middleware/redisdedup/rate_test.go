package redisdedup_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/middleware/redisdedup"
	"github.com/millrace-go/millrace/router"
)

func TestDuplicatesUseNoPermitAndWhatWaitsForOneKeepsNoLease(t *testing.T) {
	rig, server := testrig.New(t), testbroker.StartRedis(t)
	var seen testrig.Log[string]
	start := func() *router.Router {
		dedup := &middleware.DedupConfig{Store: open(t, redisdedup.Config{Client: single(t, server)})}
		return rig.Start(router.Consumer{Dedup: dedup, Rate: &router.Rate{PerSecond: 1.0 / 3600}}, func(msg *message.Message) error {
			seen.Add(msg.UUID)
			return nil
		})
	}
	first := start()
	rig.Send("a", "a", "a", "a", "b")
	rig.Events.Wait(t, millrace.EventDuplicate, 3)
	testbroker.Eventually(t, "b to wait", func() bool { return first.Status().Consumers[0].Rate.Waiting == 1 })
	if keys, err := single(t, server).Keys(t.Context(), "*").Result(); len(keys) != 1 || seen.Len() != 1 {
		t.Fatalf("%v have run, and Redis has %q (%v)", seen.All(), keys, err)
	}
	must(t, first.Close())

	second := start() // it has a permit of its own
	seen.Wait(t, 2)
	rig.Finish(second)
}
