package router_test

import (
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
)

func TestDuplicatesNeitherUseNorAwaitAPermit(t *testing.T) {
	rig := testrig.New(t)
	var seen ids
	rt := rig.Start(router.Consumer{Rate: &router.Rate{PerSecond: 1.0 / 3600, Burst: 2}, Dedup: &middleware.DedupConfig{}}, recording(&seen))
	rig.Send("a", "a", "a", "b", "a", "b", "b", "c")

	rig.Events.Wait(t, millrace.EventDuplicate, 5)
	testbroker.Eventually(t, "the last to wait", func() bool { return rt.Status().Consumers[0].Rate.Waiting == 1 && seen.Len() == 2 })
	waitForAll(t, &seen, []string{"a", "b"})
	must(t, rt.Close())
	if left := rig.Node.Take(t, rig.Queue.Name, 1); left[0].MessageId != "c" {
		t.Errorf("%q is left", left[0].MessageId)
	}
}
