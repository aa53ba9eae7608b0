//go:build slow

package millrace_test

import (
	"slices"
	"strconv"
	"sync"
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

func TestSlowEveryMessageArrivesWithOneShardKilledAndOneBlocked(t *testing.T) {
	nodes := []*testbroker.Node{testbroker.Private(t, testbroker.WithShortStalls()), testbroker.Private(t), testbroker.Shared(t)}
	rig := testrig.On(t, nodes[2])
	rig.Config.Connection.URLs = nil
	for i, node := range nodes {
		rig.Config.Connection.Shards = append(rig.Config.Connection.Shards, millrace.Shard{Name: strconv.Itoa(i), URLs: []string{node.URL()}})
	}
	var handled sync.Map
	var fromFirst atomic.Int64
	r := rig.Start(router.Consumer{Workers: 16}, func(msg *message.Message) error {
		if msg.UUID[len(msg.UUID)-1] == '0' && middleware.Attempt(msg) == 1 {
			return errFlaky
		}
		if handled.Store(msg.UUID, true); msg.Metadata[millrace.MetadataShard] == "0" {
			fromFirst.Add(1)
		}
		return nil
	})

	var confirmed testrig.Log[string]
	var senders sync.WaitGroup
	var stop atomic.Bool
	defer senders.Wait()
	defer stop.Store(true)
	for sender := range 8 {
		senders.Go(func() {
			for i := 0; i < 50_000 && !stop.Load(); i++ {
				id := strconv.Itoa(sender) + "-" + strconv.Itoa(i)
				if err := r.Publisher().Publish(rig.Queue.Name, message.NewMessage(id, make([]byte, 1024))); err != nil {
					t.Error(err)
					return
				}
				confirmed.Add(id)
				time.Sleep(10 * time.Millisecond)
			}
		})
	}
	flows := func() { confirmed.Wait(t, confirmed.Len()+1000) }
	flows()
	nodes[0].Kill(t)
	flows()
	nodes[1].MemoryAlarm(t, true)
	flows()
	nodes[0].Restart(t)
	before := fromFirst.Load()
	testbroker.Eventually(t, "the first shard to be in use again", func() bool { return fromFirst.Load() > before+200 })
	nodes[1].MemoryAlarm(t, false)
	flows()
	stop.Store(true)
	senders.Wait()

	testbroker.Eventually(t, "every confirmed message", func() bool {
		return !slices.ContainsFunc(confirmed.All(), func(id string) bool { _, ok := handled.Load(id); return !ok })
	})
	t.Logf("%d confirmed, 0 lost", confirmed.Len())
	if got := shardsOf(rig.Events.Of(millrace.EventBlocked)); got != "1" {
		t.Errorf("blocked: %q", got)
	}
}
