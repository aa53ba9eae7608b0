package topology_test

import (
	"context"
	"errors"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology"
)

func TestDeclaringTwiceIsHarmlessAndCreatesThePlan(t *testing.T) {
	node, name := testbroker.Shared(t), testbroker.Name(t)
	q := queue{Name: name, TTL: tenYears, MaxLength: 1 << 30, Bindings: []binding{{Exchange: name, Key: "#"}}}
	must(t, declare(t, q))
	node.Publish(t, name, "k", body("kept"))
	must(t, declare(t, q))

	wantBodies(t, name, "kept")
	for _, planned := range planOf(t, q).Queues {
		if got := node.QueueArguments(t, planned.Name); !maps.Equal(got, planned.Arguments) {
			t.Errorf("%s has %v, want %v", planned.Name, got, planned.Arguments)
		}
	}
}

func TestReplicasCanDeclareAtTheSameTime(t *testing.T) {
	conn, q := at(testbroker.Shared(t).URL()), queue{Name: testbroker.Name(t)}
	var replicas sync.WaitGroup
	for range 4 {
		replicas.Go(func() {
			if err := topology.Declare(t.Context(), conn, q); err != nil {
				t.Error(err)
			}
		})
	}
	replicas.Wait()
}

func TestChangingTheDelaysConflictsWithNothing(t *testing.T) {
	q := queue{Name: testbroker.Name(t), Retry: retry{Delays: delays(time.Second)}}
	must(t, declare(t, q))
	q.Retry.Delays = delays(time.Second, time.Hour)
	must(t, declare(t, q))
}

func TestAConflictNamesTheQueueTheArgumentBothValuesAndTheWayOut(t *testing.T) {
	byReject := func(delay time.Duration) retry { return retry{Layout: topology.RetryByReject, Delays: delays(delay)} }
	for name, tt := range map[string]struct {
		before, after                           queue
		suffix, argument, existing, wanted, fix string
	}{
		"changed": {queue{TTL: time.Second}, queue{TTL: time.Minute}, "", "x-message-ttl", `"1000"`, `"60000"`, "SideQueuesOnly"},
		"added":   {queue{}, queue{MaxLength: 5}, "", "x-max-length", "none", `"5"`, "restore MaxLength"},
		"removed": {queue{SingleActiveConsumer: true}, queue{}, "", "x-single-active-consumer", `"true"`, "none", "restore SingleActiveConsumer"},
		"type":    {queue{Type: topology.Classic}, queue{}, "", "x-queue-type", `"classic"`, `"quorum"`, "restore Type"},
		"DLQ":     {queue{}, queue{DeadLetter: deadLetter{TTL: time.Second}}, ".dlq", "x-message-ttl", "none", `"1000"`, "DeadLetter.Queue"},
		"delay":   {queue{Retry: byReject(time.Second)}, queue{Retry: byReject(time.Minute)}, ".retry", "x-message-ttl", `"1000"`, `"60000"`, "run empty"},
	} {
		t.Run(name, func(t *testing.T) {
			name := testbroker.Name(t)
			tt.before.Name, tt.after.Name = name, name
			tt.before.Retry.Attempts, tt.after.Retry.Attempts = 1, 1
			must(t, declare(t, tt.before))

			got := wantConflict(t, declare(t, tt.after))
			if got.Queue != name+tt.suffix || got.Argument != tt.argument || got.Existing != tt.existing || got.Wanted != tt.wanted {
				t.Errorf("got %#v", got)
			}
			wantText(t, got, name+tt.suffix, tt.argument, tt.existing, tt.wanted, tt.fix)
			must(t, declare(t, tt.before))
		})
	}
}

func TestTheWayOutOfAConflictWorksAndLeavesTheQueueUntouched(t *testing.T) {
	node, name := testbroker.Shared(t), testbroker.Name(t)
	declareByHand(t, name, amqp091.Table{"x-max-length": int64(99)})
	before := node.QueueArguments(t, name)
	node.Publish(t, "", name, body("old"))

	q := queue{Name: name, Bindings: []binding{{Exchange: name, Key: "#"}}, Retry: retry{Layout: topology.RetryByReject}}
	wantText(t, wantConflict(t, declare(t, q)), "SideQueuesOnly")

	q.Declare, q.Retry = topology.SideQueuesOnly, retry{Delays: delays(time.Millisecond)}
	must(t, declare(t, q))
	node.Publish(t, name, "k", body("bound"))
	node.Publish(t, "", q.RetryQueue(time.Millisecond), body("retried"))
	wantBodies(t, name, "old", "bound", "retried")
	if after := node.QueueArguments(t, name); !maps.Equal(before, after) {
		t.Errorf("arguments went from %v to %v", before, after)
	}
}

func TestTheLongestNameIsDeclaredAndItsConflictsAreRecognised(t *testing.T) {
	name := testbroker.Name(t)
	q := queue{Name: name + strings.Repeat("n", 255-len(name+".suspects")), Retry: noRetries}
	must(t, declare(t, q))
	q.TTL = time.Second
	wantText(t, wantConflict(t, declare(t, q)), q.Name, "x-message-ttl", "SideQueuesOnly")
}

func TestAnExchangeOfAnotherKindIsAConflict(t *testing.T) {
	name := testbroker.Name(t)
	must(t, testbroker.Shared(t).Channel(t).ExchangeDeclare(name, "direct", true, false, false, false, nil))
	got := wantConflict(t, declare(t, queue{Name: name, Bindings: []binding{{Exchange: name, Key: "k"}}}))
	if got.Exchange != name || got.Queue != "" {
		t.Errorf("got %#v", got)
	}
	wantText(t, got, `type = "direct"`, `"topic" is wanted`, "set Kind")
}

func TestAnExchangeMayHaveAnAlternateExchange(t *testing.T) {
	node, name := testbroker.Shared(t), testbroker.Name(t)
	must(t, node.Channel(t).ExchangeDeclare(name, "topic", true, false, false, false, amqp091.Table{"alternate-exchange": "amq.fanout"}))
	_ = wantConflict(t, declare(t, queue{Name: name, Bindings: []binding{{Exchange: name, Kind: topology.Direct}}}))

	must(t, declare(t, queue{Name: name, Retry: noRetries, Bindings: []binding{{Exchange: name, Key: "k"}}}))
	node.Publish(t, name, "k", body("m"))
	wantBodies(t, name, "m")
}

func TestSideQueuesOnlyCreatesNothingWhenTheWorkQueueIsMissing(t *testing.T) {
	q := queue{Name: testbroker.Name(t), Declare: topology.SideQueuesOnly}
	wantMissing(t, declare(t, q), q.Name, "Everything")
	if exists(t, q.Name) || exists(t, q.Name+".dlq") {
		t.Error("a queue was created")
	}
}

func TestVerifyOnlyServesAnAccountThatMayNotConfigure(t *testing.T) {
	conn, name := at(account(t, testbroker.Permissions{Read: ".*", Write: ".*"})), testbroker.Name(t)
	q := queue{Name: name, Retry: retry{Attempts: 2}, Bindings: []binding{{Exchange: name + ".in", Key: "#"}}}
	verified := q
	verified.Declare = topology.VerifyOnly

	err := topology.Declare(t.Context(), conn, q)
	wantCode(t, err, amqp091.AccessRefused)
	wantText(t, err, "configure", "VerifyOnly")
	wantMissing(t, topology.Declare(t.Context(), conn, verified),
		`queue "`+name+`"`, `queue "`+name+`.retry.1s"`, `queue "`+name+`.dlq"`, `exchange "`+name+`.dlq"`, `exchange "`+name+`.in"`)

	must(t, declare(t, q))
	_, err = testbroker.Shared(t).Channel(t).QueueDelete(q.SuspectsQueue(), false, false, false)
	must(t, err)
	must(t, topology.Declare(t.Context(), conn, verified))
}

func TestARefusalOfANameInAnyScriptIsExplained(t *testing.T) {
	q := queue{Name: "заказы-" + testbroker.Name(t), Retry: noRetries, Declare: topology.VerifyOnly}
	wantText(t, declare(t, q), "missing")
	declareByHand(t, q.Name, nil)
	q.Declare = topology.Everything
	wantText(t, declare(t, q), "exist", " with ")
}

func TestARefusalNamesThePermissionToGrant(t *testing.T) {
	name := testbroker.Name(t)
	own := "^" + name
	conn := at(account(t, testbroker.Permissions{Configure: own, Read: own, Write: own}))
	q := queue{Name: name, Retry: retry{Attempts: 2}}
	wantText(t, topology.Declare(t.Context(), conn, q), `write on exchange "amq.default"`)

	conn = at(account(t, testbroker.Permissions{Configure: own, Read: own, Write: own + `|^amq\.default$`}))
	must(t, topology.Declare(t.Context(), conn, q))
	q.Bindings = []binding{{Exchange: "amq.topic", Key: name}}
	wantText(t, topology.Declare(t.Context(), conn, q), "amq.topic", "read on")
}

func TestDeclareRefusesBadQueuesBeforeItDials(t *testing.T) {
	proxy := testbroker.Shared(t).Proxy(t)
	proxy.Down()
	for want, queues := range map[string][]queue{
		"Name is empty":         {{Name: "a"}, {}},
		`both need exchange "e`: {{Name: "a", Bindings: []binding{{Exchange: "e", Key: "#"}}}, {Name: "b", DeadLetter: deadLetter{Exchange: "e"}}},
		`both need queue "d`:    {{Name: "a", DeadLetter: deadLetter{Queue: "d"}}, {Name: "b", DeadLetter: deadLetter{Queue: "d", MaxLength: 1}}},
		`both need queue "a.d`:  {{Name: "a"}, {Name: "a.dlq"}},
	} {
		wantText(t, topology.Declare(t.Context(), at(proxy.URL()), queues...), want)
	}
}

func TestDeclareGivesUpWhenItsContextEnds(t *testing.T) {
	proxy := testbroker.Shared(t).Proxy(t)
	// Slow enough that the call is still under way when its first queue appears.
	proxy.Latency(100 * time.Millisecond)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	q := queue{Name: testbroker.Name(t)}
	done := make(chan error, 1)
	go func() { done <- topology.Declare(ctx, at(proxy.URL()), q) }()

	testbroker.Shared(t).WaitDepth(t, q.Name+".dlq", 0)
	proxy.Silence()
	cancel()
	select {
	case err := <-done:
		if !errors.Is(err, context.Canceled) {
			t.Errorf("got %v, want context.Canceled", err)
		}
	case <-time.After(5 * time.Second): // Less than the heartbeats would take to notice.
		t.Fatal("Declare is still waiting")
	}
}

func TestDeclareOnClosesEveryChannelThatItOpens(t *testing.T) {
	conn, err := amqp091.Dial(testbroker.Shared(t).URL())
	must(t, err)
	defer conn.Close()
	var opened []*amqp091.Channel
	open := func() (*amqp091.Channel, error) {
		ch, err := conn.Channel()
		opened = append(opened, ch)
		return ch, err
	}

	name := testbroker.Name(t)
	wantMissing(t, queue{Name: name, Declare: topology.VerifyOnly}.DeclareOn(open))
	must(t, queue{Name: name, Retry: noRetries}.DeclareOn(open))
	_ = wantConflict(t, queue{Name: name, Retry: noRetries, MaxLength: 1}.DeclareOn(open))
	for i, ch := range opened {
		if !ch.IsClosed() {
			t.Errorf("channel %d is open", i)
		}
	}

	must(t, conn.Close())
	if err := (queue{Name: name}).DeclareOn(open); !errors.Is(err, amqp091.ErrClosed) {
		t.Errorf("on a closed connection: %v", err)
	}
}
