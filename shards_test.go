package millrace_test

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func shardsOf(events []millrace.Event) string {
	names := map[string]bool{}
	for _, e := range events {
		names[e.Shard] = true
	}
	return strings.Join(slices.Sorted(maps.Keys(names)), " ")
}

func TestRetriesDelaysAndDeadLettersWorkOnEveryShard(t *testing.T) {
	const n = 60
	rig := testrig.New(t)
	rig.Shards(3)
	var handled testrig.Log[string]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		if msg.Metadata[millrace.HeaderReplayCount] == "" {
			return errFlaky
		}
		handled.Add(msg.UUID)
		return nil
	})
	rig.Events.Wait(t, millrace.EventConnected, 6)
	testbroker.Eventually(t, "every shard", func() bool { return len(r.Status().Consumers[0].DownShards) == 0 })
	for _, id := range testrig.Numbers("", n) {
		r.Publisher().PublishAsync(rig.Queue.Name, delayed(id, 2*time.Second))
	}
	if got := shardsOf(rig.Events.Wait(t, millrace.EventParked, n)); got != "s0 s1 s2" {
		t.Errorf("parked on %q", got)
	}

	dead, err := deadletter.New(deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue})
	testrig.Must(t, err)
	if states, err := dead.Inspect(t.Context()); err != nil || states[0].Messages != n {
		t.Errorf("%+v: %v", states, err)
	}
	for _, limit := range []int{n - 1, 0} {
		_, err := dead.Replay(t.Context(), deadletter.Filter{Limit: limit}, deadletter.Pace{})
		testrig.Must(t, err)
		handled.Wait(t, n-min(limit, 1))
	}
	if testrig.Must(t, r.Close()); handled.Len() != n {
		t.Errorf("%d were handled", handled.Len())
	}
}

func TestOneShardIsEnoughAndWithNoneMessagesWait(t *testing.T) {
	rig := testrig.New(t)
	proxies := rig.Shards(2)
	rig.Config.Connection.Heartbeat = time.Second
	proxies[0].Down()
	var shards testrig.Log[string]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		shards.Add(msg.Metadata[millrace.MetadataShard])
		return nil
	})
	monitor, err := health.New(r, health.Config{})
	testrig.Must(t, err)
	send := func() error { return r.Publisher().Publish(rig.Queue.Name, message.NewMessage("", nil)) }
	testrig.Must(t, send())
	if report := monitor.Report(); report.Status != health.Degraded || !report.Ready || report.Reasons[0].Shard != "s0" {
		t.Errorf("%+v", report)
	}

	// What is pending on a shard that falls silent moves, once another is back.
	shards.Wait(t, 1)
	proxies[1].Silence()
	result := r.Publisher().PublishAsync(rig.Queue.Name, message.NewMessage("", nil))
	rig.Events.Wait(t, millrace.EventDisconnected, 2)
	proxies[1].Down()
	proxies[0].Up() // with no queue yet: its consumer declares that
	testrig.Must(t, result.Wait(t.Context()))
	testbroker.Eventually(t, "the other shard's message", func() bool { return slices.Contains(shards.All(), "s0") })
	if got := shardsOf(rig.Events.Of(millrace.EventDisconnected)); got != "s1" {
		t.Errorf("disconnected from %q", got)
	}
}

func TestAShardThatGoesDownGivesItsWorkersBack(t *testing.T) {
	rig := testrig.New(t)
	proxies := rig.Shards(2)
	var shards testrig.Log[string]
	r := rig.Start(router.Consumer{Workers: 1}, func(msg *message.Message) error {
		if shard := msg.Metadata[millrace.MetadataShard]; shards.Add(shard) == 1 {
			proxies[shard[1]-'0'].Down()
			rig.Events.Wait(t, millrace.EventDisconnected, 2)
			rig.Events.Wait(t, millrace.EventInterrupted, 1)
		}
		return nil
	})
	for n := 1; n <= 2; n++ {
		testrig.Must(t, r.Publisher().Publish(rig.Queue.Name, message.NewMessage("", nil)))
		shards.Wait(t, n)
		rig.Events.Wait(t, millrace.EventDisconnected, 2)
	}
}

func TestAnEventFindsTheShardThatHasItsGroup(t *testing.T) {
	rig := testrig.New(t)
	rig.Shards(3)
	pub, exchange := rig.Publisher(), rig.Queue.Name
	_, each := link.Split(rig.Config.Connection)
	rig.Config.Connection, rig.Queue = each[2], topology.Group(exchange, "billing")
	var heard testrig.Log[string]
	rig.Start(router.Consumer{}, func(msg *message.Message) error { heard.Add(msg.UUID); return nil })
	for range 20 {
		testrig.Must(t, publisher.Emit(t.Context(), pub, publisher.Event[int]{Exchange: exchange}))
	}
	heard.Wait(t, 20)
	testrig.Must(t, publisher.Emit(t.Context(), pub, publisher.Event[int]{Exchange: exchange + ".unheard"}))
}

func TestWrongShardsAreNamedAndShowNoPassword(t *testing.T) {
	good := []string{"amqp://guest:s3cret@broker.invalid/"}
	for want, c := range map[string]millrace.Connection{
		"both":           {URLs: good, Shards: []millrace.Shard{{Name: "a", URLs: good}}},
		"Shards[1].Name": {Shards: []millrace.Shard{{Name: "a", URLs: good}, {Name: "a", URLs: good}}},
		`shard "b"`:      {Shards: []millrace.Shard{{Name: "a", URLs: good}, {Name: "b"}}},
	} {
		if err := c.Validate(); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(everyPrintedForm(c), "s3cret") {
			t.Errorf("%s: %v, printed as %s", want, err, everyPrintedForm(c))
		}
	}
}
