package topology_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology"
)

func TestEveryKindOfExchangeRoutesWhatMatchesAndNothingElse(t *testing.T) {
	node, name := testbroker.Shared(t), testbroker.Name(t)
	both := map[string]any{"region": "eu", "size": 1 << 40}
	must(t, declare(t, queue{Name: name, Retry: noRetries, Bindings: []binding{
		{Exchange: name + ".topic", Key: "order.*"},
		{Exchange: name + ".direct", Key: "order", Kind: topology.Direct},
		{Exchange: name + ".fanout", Kind: topology.Fanout},
		{Exchange: name + ".all", Kind: topology.Headers, Headers: both},
		{Exchange: name + ".any", Kind: topology.Headers, Headers: both, MatchAny: true},
		{Exchange: name + ".x", Kind: topology.Headers, Headers: map[string]any{"x-tenant": "a"}},
		{Exchange: "amq.topic", Key: name},
	}}))

	ch := node.Channel(t)
	var want []string
	for i, tt := range []struct {
		exchange, key string
		headers       amqp091.Table
		routed        bool
	}{
		{name + ".topic", "invoice.paid", nil, false},
		{name + ".topic", "order.paid", nil, true},
		{name + ".direct", "order.paid", nil, false},
		{name + ".direct", "order", nil, true},
		{name + ".fanout", "anything", nil, true},
		{name + ".all", "", amqp091.Table{"region": "eu"}, false},
		{name + ".all", "", amqp091.Table{"region": "eu", "size": int64(1 << 40)}, true},
		{name + ".any", "", amqp091.Table{"region": "us"}, false},
		{name + ".any", "", amqp091.Table{"region": "eu"}, true},
		{name + ".x", "", amqp091.Table{"x-tenant": "b"}, false},
		{name + ".x", "", amqp091.Table{"x-tenant": "a"}, true},
		{"amq.topic", name, nil, true},
	} {
		must(t, ch.Publish(tt.exchange, tt.key, false, false, amqp091.Publishing{Headers: tt.headers, Body: []byte(strconv.Itoa(i))}))
		if tt.routed {
			want = append(want, strconv.Itoa(i))
		}
	}
	wantBodies(t, name, want...)
}

func TestARetryWaitsAndReturnsOnlyToItsOwnQueue(t *testing.T) {
	const delay = 200 * time.Millisecond
	for _, queueType := range []topology.QueueType{topology.Quorum, topology.Classic} {
		t.Run(queueType.String(), func(t *testing.T) {
			node, name := testbroker.Shared(t), testbroker.Name(t)
			shared := []binding{{Exchange: name, Key: "#"}}
			q := queue{Name: name, Type: queueType, Bindings: shared, Retry: retry{Delays: delays(delay)}}
			neighbour := queue{Name: name + "-neighbour", Bindings: shared, Retry: noRetries}
			must(t, declare(t, q, neighbour))

			start := time.Now()
			node.Publish(t, "", q.RetryQueue(delay), body("retried"))
			wantBodies(t, name, "retried")
			if waited := time.Since(start); waited < delay-time.Millisecond {
				t.Errorf("came back after %v, want %v", waited, delay)
			}
			node.Publish(t, name, "k", body("marker"))
			wantBodies(t, neighbour.Name, "marker")
		})
	}
}

func TestWhatTheWorkAndSuspectsQueuesRejectIsParked(t *testing.T) {
	for _, queueType := range []topology.QueueType{topology.Quorum, topology.Classic} {
		node := testbroker.Shared(t)
		q := queue{Name: testbroker.Name(t), Type: queueType, Retry: noRetries}
		must(t, declare(t, q))
		for _, source := range []string{q.Name, q.SuspectsQueue()} {
			node.Publish(t, "", source, body(source))
			must(t, get(t, node.Channel(t), source).Reject(false))
			wantBodies(t, q.Name+".dlq", source)
		}
	}
}

func TestRetryByRejectBringsAMessageBackEachTimeAndCountsIt(t *testing.T) {
	node := testbroker.Shared(t)
	q := queue{Name: testbroker.Name(t), Retry: retry{Layout: topology.RetryByReject, Delays: delays(20 * time.Millisecond)}}
	must(t, declare(t, q))

	ch := node.Channel(t)
	node.Publish(t, "", q.SuspectsQueue(), body("m"))
	must(t, get(t, ch, q.SuspectsQueue()).Reject(false))
	for range 3 {
		must(t, get(t, ch, q.Name).Reject(false))
	}
	deaths, _ := get(t, ch, q.Name).Headers["x-death"].([]any)
	for _, death := range deaths {
		if entry, _ := death.(amqp091.Table); entry["queue"] == q.Name && entry["count"] == int64(3) {
			return
		}
	}
	t.Errorf("x-death = %v, want 3 rejections by the work queue", deaths)
}

func TestAnExpiredMessageIsParked(t *testing.T) {
	q := queue{Name: testbroker.Name(t), Retry: noRetries, TTL: 20 * time.Millisecond}
	must(t, declare(t, q))
	testbroker.Shared(t).Publish(t, "", q.Name, body("stale"))
	wantBodies(t, q.Name+".dlq", "stale")
}

func TestADeadLetterIsDeletedAfterItsTTL(t *testing.T) {
	node := testbroker.Shared(t)
	q := queue{Name: testbroker.Name(t), Retry: noRetries, DeadLetter: deadLetter{TTL: 50 * time.Millisecond}}
	must(t, declare(t, q))
	node.Publish(t, q.Name+".dlq", "", body("old"))
	node.WaitDepth(t, q.Name+".dlq", 0)
}

func TestAFullQueueRefusesNewMessagesAndKeepsTheOld(t *testing.T) {
	for name, tt := range map[string]struct {
		queue  queue
		suffix string
	}{
		"quorum":  {queue{MaxLength: 3}, ""},
		"classic": {queue{MaxLength: 3, Type: topology.Classic}, ""},
		"DLQ":     {queue{DeadLetter: deadLetter{MaxLength: 3}}, ".dlq"},
	} {
		t.Run(name, func(t *testing.T) {
			q := tt.queue
			q.Name, q.Retry = testbroker.Name(t), noRetries
			must(t, declare(t, q))
			ch := testbroker.Shared(t).Channel(t)
			must(t, ch.Confirm(false))

			const sent = 20
			var confirmed []string
			for i := range sent {
				confirm, err := ch.PublishWithDeferredConfirm("", q.Name+tt.suffix, true, false, body(strconv.Itoa(i)))
				must(t, err)
				if confirm.Wait() {
					confirmed = append(confirmed, strconv.Itoa(i))
				}
			}
			// A quorum queue may overshoot a little.
			if len(confirmed) < 3 || len(confirmed) == sent {
				t.Fatalf("%d of %d confirmed, want about 3", len(confirmed), sent)
			}
			wantBodies(t, q.Name+tt.suffix, confirmed...)
		})
	}
}

func TestAClassicQueueServesHigherPrioritiesFirst(t *testing.T) {
	q := queue{Name: testbroker.Name(t), Retry: noRetries, Type: topology.Classic, MaxPriority: 5}
	must(t, declare(t, q))
	testbroker.Shared(t).Publish(t, "", q.Name, body("low"), amqp091.Publishing{Priority: 5, Body: []byte("high")})
	wantBodies(t, q.Name, "high", "low")
}

func TestASingleActiveConsumerGetsEveryMessage(t *testing.T) {
	node := testbroker.Shared(t)
	q := queue{Name: testbroker.Name(t), Retry: noRetries, SingleActiveConsumer: true}
	must(t, declare(t, q))
	active, err := node.Channel(t).Consume(q.Name, "", true, false, false, false, nil)
	must(t, err)
	standby, err := node.Channel(t).Consume(q.Name, "", true, false, false, false, nil)
	must(t, err)

	node.Publish(t, "", q.Name, body("1"), body("2"), body("3"), body("4"))
	for range 4 {
		select {
		case <-active:
		case <-standby:
			t.Fatal("the standby consumer got a message")
		case <-time.After(testbroker.Patience):
			t.Fatal("no message")
		}
	}
}

func TestAMessageOutlivesTheBrokersDefaultDeliveryLimit(t *testing.T) {
	node := testbroker.Shared(t)
	q := queue{Name: testbroker.Name(t), Retry: noRetries}
	must(t, declare(t, q))
	ch := node.Channel(t)
	for _, name := range []string{q.Name, q.Name + ".dlq", q.SuspectsQueue()} {
		node.Publish(t, "", name, body("m"))
		for range 25 {
			must(t, get(t, ch, name).Reject(true))
		}
		wantBodies(t, name, "m")
	}
}

func TestQueuesCanShareADeadLetterExchangeOrQueue(t *testing.T) {
	node, name := testbroker.Shared(t), testbroker.Name(t)
	queues := []queue{
		{Name: name + "-a", Retry: noRetries, DeadLetter: deadLetter{Exchange: name + ".dlx", Key: "a.dead"}},
		{Name: name + "-b", Retry: noRetries, DeadLetter: deadLetter{Exchange: name + ".dlx"}},
		{Name: name + "-c", Retry: noRetries, DeadLetter: deadLetter{Queue: name + ".dead"}},
		{Name: name + "-d", Retry: noRetries, DeadLetter: deadLetter{Queue: name + ".dead"}},
	}
	must(t, declare(t, queues...))
	for _, q := range queues {
		node.Publish(t, "", q.Name, body(q.Name))
		must(t, get(t, node.Channel(t), q.Name).Reject(false))
		wantBodies(t, q.WithDefaults().DeadLetter.Queue, q.Name)
	}
	node.WaitDepth(t, name+"-a.dlq", 0)
}
