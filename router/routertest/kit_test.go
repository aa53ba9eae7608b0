package routertest_test

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/router/subscriber"
	"github.com/millrace-go/millrace/topology"
)

// bench is a kit whose router consumes the queue "orders".
type bench struct {
	*routertest.Kit
	t     *testing.T
	r     *router.Router
	calls testrig.Log[string]
}

func newBench(t *testing.T, c router.Consumer, handle message.NoPublishHandlerFunc) *bench {
	b := &bench{Kit: routertest.New(), t: t}
	t.Cleanup(b.Close)
	var err error
	b.r, err = router.New(router.Config{Connection: b.Connection(), Logger: testrig.Quiet()})
	must(t, err)
	c.Queue.Name = "orders"
	must(t, b.r.Handle(c, func(msg *message.Message) error {
		b.calls.Add(msg.UUID)
		return handle(msg)
	}))
	must(t, b.Start(b.r))
	return b
}

// after moves the clock, and checks the calls so far.
func (b *bench) after(d time.Duration, want ...string) {
	b.t.Helper()
	must(b.t, b.Advance(d))
	same(b.t, fmt.Sprint("calls after ", d), b.calls.All(), want...)
}

func mentions(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("the error should mention %q: %v", text, err)
	}
}

func TestARetryComesExactlyAtItsTime(t *testing.T) {
	b := newBench(t, router.Consumer{}, fails)
	must(t, b.Deliver("orders", note("a")))
	b.after(time.Second-1, "a")
	if waiting := b.Retries("orders"); len(waiting) != 1 || waiting[0].In != 1 || middleware.Attempt(waiting[0].Message) != 2 {
		t.Errorf("the retries are %+v", waiting)
	}
	b.after(1, "a", "a")
	b.after(70*time.Second, "a", "a", "a", "a")
	dead := b.DeadLetters("orders")
	if len(dead) != 1 || dead[0].Last.Sub(dead[0].First).Round(time.Second) != 71*time.Second {
		t.Errorf("the dead letters are %+v", dead)
	}
	if n := len(b.Retries("orders")) + len(b.Published()); n != 0 {
		t.Errorf("%d are waiting or published", n)
	}
}

func TestDelaysOfAnyLengthGoByTheClock(t *testing.T) {
	const year = 365 * 24 * time.Hour
	b := newBench(t, router.Consumer{}, failsFirst(1, millrace.RetryAfter(errFlaky, year)))
	late := note("late")
	delay.Message(late, delay.For(time.Hour))
	must(t, b.Deliver("orders", late, note("a")))
	b.after(time.Hour-time.Second, "a")
	b.after(time.Second, "a", "late")
	if waiting := b.Retries("orders"); len(waiting) != 1 || waiting[0].In != year-time.Hour {
		t.Errorf("the retries are %+v", waiting)
	}
	b.after(year, "a", "late", "a")
}

func TestDedupForgetsByTheClock(t *testing.T) {
	b := newBench(t, router.Consumer{Dedup: &middleware.DedupConfig{}}, succeeds)
	for _, wait := range []time.Duration{59 * time.Minute, time.Minute, 0} {
		must(t, b.Deliver("orders", note("a")))
		must(t, b.Advance(wait))
	}
	b.after(0, "a", "a")
}

func TestHigherLevelsGoFirst(t *testing.T) {
	b := newBench(t, router.Consumer{Queue: topology.Queue{Priorities: true}}, succeeds)
	b.r.Pause()
	for _, level := range []string{"orders.low", "orders", "orders.critical"} {
		must(t, b.Deliver(level, note(level)))
	}
	same(t, "queued", []int{len(b.Queued("orders")), len(b.Queued("orders.low"))}, 3, 1)
	b.r.Resume()
	b.after(0, "orders.critical", "orders", "orders.low")
}

func TestAnOutageOfADayParksNothingInOrOutOfABubble(t *testing.T) {
	test := func(t *testing.T) {
		outage := errFlaky
		b := newBench(t, router.Consumer{Breaker: &middleware.BreakerConfig{Threshold: 1, Recovery: time.Hour}}, func(*message.Message) error { return outage })
		must(t, b.Deliver("orders", note("a"), note("b")))
		b.after(time.Hour-1, "a")
		same(t, "state", []millrace.ConsumerState{b.r.Status().Consumers[0].State}, millrace.Suspended)
		must(t, b.Advance(23*time.Hour))
		same(t, "calls and queued", []int{b.calls.Len(), len(b.Queued("orders"))}, 24, 2)
		outage = nil
		must(t, b.Advance(time.Hour))
		same(t, "calls, queued and dead", []int{b.calls.Len(), len(b.Queued("orders")), len(b.DeadLetters("orders"))}, 26, 0, 0)
	}
	t.Run("out", test)
	synctest.Test(t, test)
}

func TestWithABreakerABadMessageIsParkedOnlyAfterAGoodOne(t *testing.T) {
	b := newBench(t, router.Consumer{Queue: topology.Queue{Retry: topology.Retry{Attempts: 2}}, Breaker: &middleware.BreakerConfig{}},
		func(msg *message.Message) error { return map[string]error{"bad": errFlaky}[msg.UUID] })
	must(t, b.Deliver("orders", note("good"), note("bad")))
	must(t, b.Advance(time.Second))
	same(t, "dead", []int{len(b.DeadLetters("orders"))}, 0)
	must(t, b.Deliver("orders", note("good")))
	must(t, b.Advance(time.Minute))
	same(t, "dead", []int{len(b.DeadLetters("orders"))}, 1)
}

func TestATimeoutPassesAtOnceInABubble(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, router.Consumer{}, func(msg *message.Message) error { <-msg.Context().Done(); return nil })
		must(t, b.Deliver("orders", note("a")))
		must(t, b.Advance(time.Hour))
		if parked := b.Events(millrace.EventParked); len(parked) != 1 || !errors.Is(parked[0].Err, millrace.ErrTimeout) {
			t.Errorf("parked: %+v", parked)
		}
	})
}

func TestTheTestCanSettleAMessageItselfOrLeaveIt(t *testing.T) {
	var held []*message.Message
	b := newBench(t, router.Consumer{Ack: router.AckManual, Workers: 1, Prefetch: 2}, func(msg *message.Message) error { held = append(held, msg); return nil })
	must(t, b.Deliver("orders", note("a"), note("b"), note("c")))
	b.after(0, "a", "b")
	router.Settle(held[0], errFlaky)
	b.after(0, "a", "b", "c")
	same(t, "retries", []int{len(b.Retries("orders"))}, 1)
	b.Close()
	same(t, "handed back", []int{len(b.Queued("orders"))}, 2)
}

func TestSettledMessagesGoOnInTheOrderOfTheirDelivery(t *testing.T) {
	for range 20 {
		var held []*message.Message
		b := newBench(t, router.Consumer{Ack: router.AckManual}, func(msg *message.Message) error { held = append(held, msg); return nil })
		must(t, b.Deliver("orders", note("a"), note("b"), note("c")))
		for _, msg := range held {
			router.Settle(msg, millrace.Permanent(errFlaky))
		}
		must(t, b.Advance(0))
		var ids []string
		for _, dead := range b.DeadLetters("orders") {
			ids = append(ids, dead.Message.UUID)
		}
		same(t, "dead", ids, "a", "b", "c")
	}
}

func TestACopyWaitsForTheTestToSettleTheFirst(t *testing.T) {
	var first *message.Message
	b := newBench(t, router.Consumer{Ack: router.AckManual, Dedup: &middleware.DedupConfig{}}, func(msg *message.Message) error { first = msg; return nil })
	must(t, b.Deliver("orders", note("a"), note("a")))
	first.Ack()
	b.after(0, "a")
	same(t, "duplicates", []int{len(b.Events(millrace.EventDuplicate))}, 1)
}

func TestConcurrentCallsLetABubblesTimePass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, router.Consumer{}, func(*message.Message) error { time.Sleep(time.Second); return nil })
		var callers sync.WaitGroup
		for range 3 {
			callers.Go(func() { must(t, b.Deliver("orders", note("a"))) })
		}
		callers.Wait()
		b.after(0, "a", "a", "a")
	})
}

func TestADeadLetterThatTheApplicationSendsBackCountsAsPublished(t *testing.T) {
	var b *bench
	sendBack := func(msg *message.Message) error { return b.r.Publisher().PublishTo(msg.Context(), "", "orders", msg) }
	b = newBench(t, router.Consumer{DeadLetters: sendBack}, failsFirst(1, millrace.Permanent(errFlaky)))
	must(t, b.Deliver("orders", note("a")))
	same(t, "calls and published", []int{b.calls.Len(), len(b.Published())}, 2, 1)
}

func TestWhatIsPublishedIsRecordedOrRefused(t *testing.T) {
	var b *bench
	b = newBench(t, router.Consumer{}, func(msg *message.Message) error {
		return publisher.Enqueue(msg.Context(), b.r.Publisher(), "mail", publisher.Job[string]{Type: "receipt", Body: msg.UUID, Delay: time.Hour})
	})
	b.Refuse(func(p routertest.Publication) bool { return p.Key == "mail" })
	must(t, b.Deliver("orders", note("a")))
	if retried := b.Events(millrace.EventRetried); len(retried) != 1 || !errors.Is(retried[0].Err, publisher.ErrRefused) {
		t.Errorf("retried: %+v", retried)
	}
	b.Refuse(nil)
	b.after(time.Second, "a", "a")
	if sent := b.Published(); len(sent) != 1 || sent[0].Key != "mail" || sent[0].Delay != time.Hour || string(sent[0].Message.Payload) != `"a"` {
		t.Errorf("published: %+v", sent)
	}
	b.Close()
	if err := b.r.Publisher().Publish("mail", note("b")); !errors.Is(err, publisher.ErrClosed) {
		t.Errorf("a publish after the end: %v", err)
	}
}

func TestAStackOnARouterOfOnesOwn(t *testing.T) {
	kit := routertest.New()
	defer kit.Close()
	pub, err := publisher.New(publisher.Config{Connection: kit.Connection()})
	must(t, err)
	defer pub.Close()
	must(t, pub.Ready(t.Context()))
	sub, err := subscriber.New(subscriber.Config{Connection: kit.Connection()})
	must(t, err)
	stack, err := middleware.Stack(middleware.Config{Queue: topology.Queue{Name: "orders"}, Publisher: pub, Logger: testrig.Quiet()})
	must(t, err)
	own, err := message.NewRouter(message.RouterConfig{}, watermill.NopLogger{})
	must(t, err)
	own.AddNoPublisherHandler("ship", "orders", sub, fails).AddMiddleware(stack...)
	ended := make(chan error)
	go func() { ended <- own.Run(t.Context()) }()
	<-own.Running()

	must(t, kit.Deliver("orders", note("a")))
	must(t, kit.Advance(time.Hour))
	if dead := kit.DeadLetters("orders"); len(dead) != 1 || dead[0].Handler != "ship" || dead[0].Attempts != 4 {
		t.Errorf("the dead letters are %+v", dead)
	}
	must(t, errors.Join(own.Close(), <-ended, sub.Close()))
}

func TestEndlessRoundsWaitForTheClock(t *testing.T) {
	b := newBench(t, router.Consumer{}, func(*message.Message) error { return millrace.Snooze(0) })
	must(t, b.Deliver("orders", note("a")))
	b.after(time.Second, "a", "a", "a", "a", "a")

	nacks := 0
	b = newBench(t, router.Consumer{DeadLetters: func(*message.Message) error { nacks++; return errFlaky }}, failsFirst(1, millrace.Permanent(errFlaky)))
	must(t, b.Deliver("orders", note("a")))
	must(t, b.Advance(time.Minute))
	same(t, "calls of the dead letters' handler", []int{nacks}, 13)
}

func TestAHandlerThatFeedsItselfIsAnError(t *testing.T) {
	defer routertest.SetMaxDeliveries(100)()
	var b *bench
	b = newBench(t, router.Consumer{}, func(*message.Message) error { return b.r.Publisher().Publish("orders", note("again")) })
	mentions(t, b.Deliver("orders", note("a")), "still coming after 100 deliveries")
}

func TestAnExistingExchangeRoutesByItsKeyOrAsAPluginWould(t *testing.T) {
	b := newBench(t, router.Consumer{Queue: topology.Queue{Bindings: []topology.Binding{
		{Exchange: "theirs", Key: "order.*", Existing: true},
		{Exchange: "ring", Key: "10", Kind: "x-consistent-hash", Existing: true},
	}}}, succeeds)
	if err := errors.Join(b.DeliverTo("theirs", "order.created", note("a")), b.DeliverTo("ring", "account-7", note("b"))); err != nil {
		t.Error(err)
	}
	mentions(t, b.DeliverTo("theirs", "user.created", note("c")), "no queue takes it")
}

func TestWrongUseIsAClearError(t *testing.T) {
	b := newBench(t, router.Consumer{Queue: topology.Queue{Bindings: []topology.Binding{
		{Exchange: "topic", Key: "order.*"},
		{Exchange: "direct", Kind: topology.Direct, Key: "order"},
		{Exchange: "headers", Kind: topology.Headers, Headers: map[string]any{"n": 7}},
	}}}, succeeds)
	mentions(t, b.Deliver("oders", note("a")), "no queue takes it")
	for _, exchange := range []string{"topic", "direct", "headers", "none"} {
		mentions(t, b.DeliverTo(exchange, "user.created", note("a", "n", "7")), "no queue takes it")
	}
	mentions(t, b.Deliver("orders", nil), "nil")
	mentions(t, b.Deliver("orders", note("a", millrace.MetadataPriority, "high")), "priority")
	mentions(t, b.Advance(-1), "cannot move")
	_, err := rpc.NewClient(rpc.ClientConfig{Connection: b.Connection()})
	mentions(t, err, "use a broker")
	if err := topology.Declare(t.Context(), b.Connection(), topology.Queue{Name: "orders", MaxLength: 1}); !errors.Is(err, topology.ErrConflict) {
		t.Errorf("declaring it otherwise: %v", err)
	}
	empty, err := router.New(router.Config{Connection: b.Connection()})
	must(t, err)
	mentions(t, b.Start(empty), "no handler")

	b.Close()
	mentions(t, b.Advance(0), "closed")
	defer func() { mentions(t, fmt.Errorf("%v", recover()), `no work queue "oders"`) }()
	b.DeadLetters("oders")
}
