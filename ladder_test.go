package millrace_test

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
	"github.com/millrace-go/millrace/topology"
)

// stuck is more than the 32 refused messages that stop a queue.
const stuck = 40

// deadLetterPolicy covers the rig's ladder, and returns the operator's queue.
func deadLetterPolicy(t *testing.T, rig *testrig.Rig, key string) string {
	operator := testrig.On(t, rig.Node)
	operator.Queue.Bindings = []topology.Binding{{Exchange: operator.Queue.Name, Kind: topology.Fanout}}
	operator.Declare()
	definition := map[string]any{"dead-letter-exchange": operator.Queue.Name, "dead-letter-strategy": "at-least-once"}
	if key != "" {
		definition["dead-letter-routing-key"] = key
	}
	rig.Node.SetPolicy(t, rig.Config.Ladder.Name, "^"+rig.Config.Ladder.Name, definition)
	return operator.Queue.Name
}

func bindShop(rig *testrig.Rig) (exchange string) {
	exchange = rig.Queue.Name + ".shop"
	rig.Queue.Bindings = []topology.Binding{{Exchange: exchange, Key: "order.*"}}
	rig.Declare()
	return exchange
}

func empty(id string) *message.Message { return message.NewMessage(id, nil) }

func TestDelayedMessagesKeepTheirKeysUnderAPolicyThatReplacesThem(t *testing.T) {
	rig := testrig.New(t)
	deadLetterPolicy(t, rig, "dead")
	shop, pub := bindShop(rig), rig.Publisher()
	want := []string{"order.paid", "order.sent", rig.Queue.Name}
	for i, exchange := range []string{shop, shop, ""} {
		testrig.Must(t, pub.PublishAfter(t.Context(), 750*time.Millisecond, exchange, want[i], empty(want[i])))
	}
	testrig.Must(t, pub.Close())
	for _, d := range rig.Node.Take(t, rig.Queue.Name, len(want)) {
		if d.RoutingKey != d.MessageId {
			t.Errorf("%s arrived with the key %q", d.MessageId, d.RoutingKey)
		}
	}
}

func TestUnderSuchAPolicyAKeyTooManyIsRefusedWithTheFix(t *testing.T) {
	rig := testrig.New(t)
	deadLetterPolicy(t, rig, "dead")
	shop, pub := bindShop(rig), rig.Publisher()
	for i := range 100 {
		testrig.Must(t, pub.PublishAfter(t.Context(), testrig.Delay, shop, "order."+strconv.Itoa(i), empty("")))
	}
	err := pub.PublishAfter(t.Context(), testrig.Delay, shop, "order.100", empty(""))
	if !errors.Is(err, publisher.ErrRefused) || !strings.Contains(err.Error(), "dead-letter-routing-key") {
		t.Errorf("the 101st key gave %v", err)
	}
	testrig.Must(t, errors.Join(
		pub.PublishAfter(t.Context(), testrig.Delay, shop, "order.0", empty("")),
		pub.PublishAfter(t.Context(), testrig.Delay, "", rig.Queue.Name, empty("")))) // it needs no exit
	rig.Node.WaitDepth(t, rig.Queue.Name, 102)
}

func TestAPolicyThatComesWhileEventsWaitIsReported(t *testing.T) {
	rig := testrig.New(t)
	rig.Node.SetPolicy(t, rig.Config.Ladder.Name, "^"+rig.Config.Ladder.Name, map[string]any{"max-length": 1000}) // in place of a strict node's
	shop, pub := bindShop(rig), rig.Publisher()
	testrig.Must(t, pub.PublishAfter(t.Context(), time.Hour, shop, "order.old", empty("")))
	deadLetterPolicy(t, rig, "dead")
	testbroker.Eventually(t, "the hazard", func() bool {
		testrig.Must(t, pub.PublishAfter(t.Context(), time.Hour, shop, "order.old", empty("")))
		return slices.ContainsFunc(pub.Hazards(), func(h millrace.Hazard) bool { return h.Kind == millrace.HazardPolicy })
	})
	testrig.Must(t, pub.PublishAfter(t.Context(), testrig.Delay, shop, "order.new", empty("")))
	rig.Node.Take(t, rig.Queue.Name, 1)
}

func TestTheLaddersCopiesDoNotReachAPolicysDeadLetterExchange(t *testing.T) {
	rig := testrig.New(t)
	rig.Config.Ladder.SentTTL = testrig.Delay
	operator, shop := deadLetterPolicy(t, rig, ""), bindShop(rig)
	for _, allow := range []bool{false, true} {
		pub, err := publisher.New(publisher.Config{Connection: rig.Config.Connection, Exchange: shop, Ladder: rig.Config.Ladder, AllowUnroutable: allow, Logger: testrig.Quiet()})
		testrig.Must(t, err)
		testrig.Must(t, errors.Join(pub.Publish("order.paid", delayed("", 300*time.Millisecond)), pub.Close()))
	}
	rig.Node.Take(t, rig.Queue.Name, 2)
	rig.Node.WaitDepth(t, rig.Config.Ladder.SentQueue(), 0)
	testbroker.Throughout(t, time.Second, func() {
		if n, orphans := rig.Node.Depth(t, operator), rig.Node.Depth(t, rig.Config.Ladder.OrphansQueue()); n+orphans > 0 {
			t.Errorf("the operator's queue has %d messages, and there are %d orphans", n, orphans)
		}
	})
}

// An Existing ladder and its publisher are those of the first release.
func basicLadder(t *testing.T, rig *testrig.Rig) *publisher.Publisher {
	basic := *rig
	basic.Config.Ladder.Existing = true
	plan, err := basic.Config.Ladder.Plan(time.Minute)
	testrig.Must(t, err)
	testrig.Must(t, plan.DeclareOn(func() (*amqp.Channel, error) { return rig.Node.Channel(t), nil }))
	return basic.Publisher()
}

func TestWhatWaitsInTheFirstReleasesLadderArrivesAsSent(t *testing.T) {
	rig := testrig.New(t)
	news := rig.Queue.Name + ".news"
	rig.Queue.Bindings = []topology.Binding{{Exchange: news, Kind: topology.Fanout}}
	rig.Declare()
	deadLetterPolicy(t, rig, "dead")
	old := basicLadder(t, rig)
	send := func(pub *publisher.Publisher) {
		testrig.Must(t, pub.PublishAfter(t.Context(), 1550*time.Millisecond, "", rig.Queue.Name, empty(" "+rig.Queue.Name)))
		testrig.Must(t, pub.PublishAfter(t.Context(), 1550*time.Millisecond, news, "sport", empty(news+" sport")))
	}
	send(old)
	send(rig.Publisher())
	send(old)

	var seen testrig.Log[string]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		if route := msg.Metadata[millrace.MetadataExchange] + " " + msg.Metadata[millrace.MetadataRoutingKey]; route != msg.UUID {
			t.Errorf("%q arrived by %q", msg.UUID, route)
		}
		seen.Add(msg.UUID)
		return nil
	})
	seen.Wait(t, 6)
	if rig.Finish(r); seen.Len() != 6 {
		t.Errorf("these arrived: %q", seen.All())
	}
}

func TestAnAccountThatMayDeclareOnlyTheFirstReleasesLadderCanStillDelay(t *testing.T) {
	rig := testrig.New(t)
	rig.Declare()
	user, own := testbroker.Name(t), "^("+rig.Queue.Name+"|"+rig.Config.Ladder.Name+`\.(\d+|out|due|orphans|sent|discard))$`
	rig.Node.AddUser(t, user, "secret")
	rig.Node.SetPermissions(t, user, "/", testbroker.Permissions{Configure: own, Write: own, Read: own})
	rig.Config.Connection.URLs = []string{rig.Node.URLFor(user, "secret", "/")}
	testrig.Must(t, rig.Publisher().Publish(rig.Queue.Name, delayed("", 300*time.Millisecond)))
	rig.Node.Take(t, rig.Queue.Name, 1)
}

// fullQueue refuses all messages, by name or through the exchange of that name.
func fullQueue(t *testing.T, rig *testrig.Rig) string {
	name, ch := testbroker.Name(t), rig.Node.Channel(t)
	_, err := ch.QueueDeclare(name, true, false, false, false, amqp.Table{"x-queue-type": "classic", "x-max-length": 0, "x-overflow": "reject-publish"})
	testrig.Must(t, errors.Join(err, ch.ExchangeDeclare(name, "fanout", true, false, false, false, nil), ch.QueueBind(name, "", name, false, nil)))
	return name
}

func TestDelayedMessagesForAFullQueueHoldUpNoOthersAndAreReported(t *testing.T) {
	rig := testrig.New(t)
	rig.Declare()
	full, pub := fullQueue(t, rig), rig.Publisher()
	var msgs []*message.Message
	for range 100 {
		msgs = append(msgs, delayed("", 1550*time.Millisecond), toExchange(full, delayed("", 1550*time.Millisecond)))
	}
	testrig.Must(t, pub.Publish(full, msgs...))
	for units := range 32 { // by every way through the levels
		testrig.Must(t, pub.PublishAfter(t.Context(), 1600*time.Millisecond+time.Duration(units)*topology.DelayUnit, "", rig.Queue.Name, empty("")))
	}
	rig.Node.Take(t, rig.Queue.Name, 32)

	testbroker.Eventually(t, "both stalls to be reported", func() bool { return len(pub.Hazards()) >= 2 })
	for _, h := range pub.Hazards() {
		if h.Kind != millrace.HazardStalled || !strings.Contains(h.Text, full) {
			t.Errorf("the hazard is %+v", h)
		}
	}
}

func TestAFullQueueHoldsUpNoDelayedMessageForAnotherKeyOfItsExchange(t *testing.T) {
	rig := testrig.New(t)
	shop, full, pub := bindShop(rig), fullQueue(t, rig), rig.Publisher()
	testrig.Must(t, rig.Node.Channel(t).QueueBind(full, "refund.*", shop, false, nil))
	for _, key := range []string{"refund.due", "order.paid"} {
		for range 100 {
			pub.PublishAfterAsync(t.Context(), 300*time.Millisecond, shop, key, empty(""))
		}
	}
	testrig.Must(t, pub.PublishAfter(t.Context(), time.Second, shop, "order.rare", empty("")))
	rig.Node.Take(t, rig.Queue.Name, 101)
}

func TestClosingFlushesAPublishersFirstDelayedMessage(t *testing.T) {
	rig := testrig.New(t)
	pub, err := publisher.New(publisher.Config{Connection: rig.Config.Connection, Ladder: rig.Config.Ladder, Logger: testrig.Quiet(), CloseTimeout: testbroker.Patience})
	testrig.Must(t, err)
	shop := bindShop(rig)
	pub.PublishAfterAsync(t.Context(), time.Hour, shop, "order.paid", empty(""))
	testrig.Must(t, pub.Close())

	// Without its probes it would have waited for them, and then taken the key to be in danger.
	exit := wire.Exit{Exchange: shop}
	if exit.Keyed = rig.Node.Strict(); exit.Keyed {
		exit.Key = "order.paid"
	}
	rig.Node.WaitDepth(t, exit.Stop(rig.Config.Ladder.Name).Queue, 0)
}

func TestAnExitWithNoLeaderHoldsUpNoOtherDestination(t *testing.T) {
	rig := testrig.New(t)
	other := testrig.On(t, rig.Node)
	other.Declare()
	shop, first := bindShop(rig), rig.Publisher()
	testrig.Must(t, first.PublishAfter(t.Context(), testrig.Delay, "", other.Queue.Name, empty("")))
	rig.Node.Take(t, other.Queue.Name, 1)
	rig.Node.SuspendLeader(t, wire.Exit{Queue: other.Queue.Name}.Stop(rig.Config.Ladder.Name).Queue)

	pub := rig.Publisher()
	pub.PublishAfterAsync(t.Context(), time.Hour, "", other.Queue.Name, empty(""))
	for range 3 {
		testrig.Must(t, pub.PublishAfter(t.Context(), testrig.Delay, shop, "order.paid", empty("")))
	}
	rig.Node.Take(t, rig.Queue.Name, 3)
}

func TestNewDelaysKeepOutOfAStalledLevelAndHealthNamesTheCure(t *testing.T) {
	rig := testrig.New(t)
	rig.Declare()
	// Each level gets its own messages that cannot leave it, as after an unlucky restart.
	full, old := fullQueue(t, rig), basicLadder(t, rig)
	for _, level := range []int{2, 3} {
		stop := wire.NumberedLevel(rig.Config.Ladder.Name, level)
		testrig.Must(t, old.PublishAfter(t.Context(), time.Minute, "", full, empty("binds it")))
		rig.Node.Publish(t, stop.Exchange, "", slices.Repeat([]amqp.Publishing{{Headers: amqp.Table{stop.Header: stop.Value, wire.HeaderLadderQueue: full}}}, stuck)...)
		rig.Node.WaitDepth(t, stop.Queue, 0)
	}

	var early testrig.Log[bool]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		due, err := time.Parse(time.RFC3339Nano, msg.UUID)
		early.Add(time.Now().Before(due))
		return err
	})
	monitor, err := health.New(r, health.Config{})
	testrig.Must(t, err)
	sender := rig.Publisher() // so the router only receives
	for units := range 32 {
		wait := time.Duration(32-units) * topology.DelayUnit
		testrig.Must(t, sender.PublishAfter(t.Context(), wait, "", rig.Queue.Name, empty(time.Now().Add(wait).Format(time.RFC3339Nano))))
	}
	if slices.Contains(early.Wait(t, 32), true) {
		t.Error("a message came early")
	}

	for _, e := range rig.Events.Wait(t, millrace.EventHazard, 2) {
		if !strings.Contains(e.Err.Error(), "dead_letter_worker_publisher_confirm_timeout") {
			t.Errorf("the event says %v", e.Err)
		}
	}
	if report := monitor.Report(); report.Status != health.Degraded || !report.Live || !report.Ready {
		t.Errorf("health: %+v", report)
	}
}

func TestAReceiverWatchesEveryWayOfABurstOfDelayedMessages(t *testing.T) {
	rig := testrig.New(t)
	rig.Declare()
	sender := rig.Publisher()
	// The time that declaring the levels takes comes off a delay, so this one bears it.
	testrig.Must(t, sender.PublishAfter(t.Context(), time.Hour, "", rig.Queue.Name, empty("")))
	for i, wait := range []time.Duration{topology.DelayUnit, 127 * topology.DelayUnit} {
		testrig.Must(t, sender.PublishAfter(t.Context(), wait, "", rig.Queue.Name, empty("")))
		rig.Node.WaitDepth(t, rig.Queue.Name, i+1)
	}
	testrig.Must(t, sender.Close())
	level := wire.LadderLevel(rig.Config.Ladder.Name, 3) // above the first one's way, and within the second's
	rig.Node.StallDeadLettering(t, level)

	rig.Start(router.Consumer{}, func(*message.Message) error { return nil })
	if e := rig.Events.Wait(t, millrace.EventHazard, 1)[0]; e.Queue != level {
		t.Errorf("the event is %+v", e)
	}
}

func TestWithShardsADelayedMessageFindsTheOneThatCanRouteIt(t *testing.T) {
	rig := testrig.New(t)
	rig.Shards(2)
	shop, shards := rig.Queue.Name+".shop", rig.Config.Connection.Shards
	other := topology.Queue{Name: "other", Bindings: []topology.Binding{{Exchange: shop, Key: "other"}}}
	rig.Queue.Bindings = []topology.Binding{{Exchange: shop, Key: "order.*"}}
	testrig.Must(t, topology.Declare(t.Context(), rig.Config.Connection, other))
	one := *rig
	one.Config.Connection = millrace.Connection{URLs: shards[1].URLs}
	var seen testrig.Log[string]
	r := one.Start(router.Consumer{}, func(msg *message.Message) error {
		seen.Add(msg.Metadata[millrace.MetadataExchange] + " " + msg.Metadata[millrace.MetadataRoutingKey] + " " + msg.Metadata["tenant"] + " " + string(msg.Payload))
		return nil
	})

	pub := rig.Publisher()
	testbroker.Eventually(t, "both shards", func() bool {
		return pub.ShardStates()["s0"] == millrace.Connected && pub.ShardStates()["s1"] == millrace.Connected
	})
	want := map[string]int{shop + " order.paid 7 body": stuck, " " + rig.Queue.Name + " 7 body": stuck}
	for range stuck {
		msg := message.NewMessage("", []byte("body"))
		msg.Metadata["tenant"] = "7"
		testrig.Must(t, pub.PublishAfter(t.Context(), 300*time.Millisecond, shop, "order.paid", msg))
		testrig.Must(t, pub.PublishAfter(t.Context(), 300*time.Millisecond, "", rig.Queue.Name, msg))
	}
	seen.Wait(t, 2*stuck)

	extra := 0
	// The next process sends on what this one has delayed.
	for range stuck {
		testrig.Must(t, pub.PublishAfter(t.Context(), 3*time.Second, shop, "order.next", empty("")))
	}
	testrig.Must(t, pub.Close())
	pub, err := publisher.New(publisher.Config{Connection: rig.Config.Connection, Exchange: shop, Ladder: rig.Config.Ladder, Logger: testrig.Quiet()})
	testrig.Must(t, err)
	defer pub.Close()
	if rig.Node.Strict() { // its policy gives each key an exit, which only a message with that key names
		for range 20 { // so many that each shard gets one
			testrig.Must(t, pub.PublishAfter(t.Context(), testrig.Delay, shop, "order.next", empty("")))
		}
		want[shop+" order.next  "], extra = 20, 20
	}
	want[shop+" order.next  "] += stuck
	seen.Wait(t, 3*stuck+extra)

	// With no publisher left, a shard releases its own.
	pinned := empty("")
	pinned.Metadata[millrace.HeaderWorkQueue], pinned.Metadata[millrace.MetadataShard] = "elsewhere", "s1"
	testrig.Must(t, pub.PublishAfter(t.Context(), time.Second, shop, "order.late", pinned))
	testrig.Must(t, pub.Close())
	want[shop+" order.late  "]++
	seen.Wait(t, 3*stuck+extra+1)
	testrig.Must(t, r.Close())
	for _, route := range seen.All() {
		want[route]--
	}
	for route, missing := range want {
		if missing != 0 {
			t.Errorf("%q: %d too few", route, missing)
		}
	}
}
