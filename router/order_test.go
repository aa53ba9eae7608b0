package router_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// keyOf reads an id such as "flaky-a-3", or "a-3".
func keyOf(id string) (key string, number int) {
	parts := strings.Split(id, "-")
	number, _ = strconv.Atoi(parts[len(parts)-1])
	return parts[len(parts)-2], number
}

func byKey() *router.Order {
	return &router.Order{Key: func(msg *message.Message) string {
		key, _ := keyOf(msg.UUID)
		return key
	}}
}

// keyed returns the ids of n messages, dealt out to so many keys in turn.
func keyed(kind string, n, keys int) (list []string) {
	for i := range n {
		list = append(list, fmt.Sprintf("%s-k%d-%d", kind, i%keys, i/keys))
	}
	return list
}

// outOfOrder returns those that skip one of their key, in a repeat too.
func outOfOrder(handled []string) (wrong []string) {
	next := map[string]int{}
	for _, id := range handled {
		key, number := keyOf(id)
		if number > next[key] {
			wrong = append(wrong, id)
		}
		next[key] = number + 1
	}
	return wrong
}

func ofKey(key string, all []string) []string {
	return slices.DeleteFunc(all, func(id string) bool { own, _ := keyOf(id); return own != key })
}

// orderedRig has the layout that an Order makes, so that messages can be sent first.
func orderedRig(t *testing.T) *testrig.Rig {
	rig := testrig.New(t)
	rig.Queue.Ordered = true
	rig.Declare()
	return rig
}

func orderStatus(r *router.Router) millrace.OrderStatus { return *r.Status().Consumers[0].Order }

func TestAFailedMessageIsNotPassedByItsKey(t *testing.T) {
	t.Parallel()
	for _, kind := range []topology.QueueType{topology.Quorum, topology.Classic, topology.Plain} {
		t.Run(strconv.Itoa(int(kind)), func(t *testing.T) {
			rig := testrig.New(t)
			rig.Queue.Type = kind
			var handled ids
			r := rig.Start(router.Consumer{Order: byKey()}, func(msg *message.Message) error {
				if _, number := keyOf(msg.UUID); number%5 == 0 && middleware.Attempt(msg) < 3 {
					return errFlaky
				}
				handled.Add(msg.UUID)
				return nil
			})
			rig.Send(keyed("m", 400, 20)...)

			equal(t, "out of order", outOfOrder(handled.Wait(t, 400)))
			testbroker.Eventually(t, "every key to be forgotten", func() bool { return orderStatus(r).Keys == 0 })
			states, err := topology.Inspect(t.Context(), rig.Config.Connection, rig.Queue)
			must(t, err)
			if slices.ContainsFunc(states, func(s topology.QueueState) bool { return s.Exists && s.Role == topology.RoleRetry }) {
				t.Errorf("there is a retry queue: %+v", states)
			}
			if single := rig.Node.QueueArguments(t, rig.Queue.Name)["x-single-active-consumer"] == true; single == (kind == topology.Plain) {
				t.Errorf("x-single-active-consumer is %t", single)
			}
			rig.Queue.Ordered = true
			if rig.Finish(r); handled.Len() != 400 || len(rig.Events.Of(millrace.EventRetried)) != 160 {
				t.Errorf("%d were handled, with %d retries", handled.Len(), len(rig.Events.Of(millrace.EventRetried)))
			}
		})
	}
}

func TestKeysRunSideBySide(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		order *router.Order
		want  []string
	}{
		"each key has one":     {byKey(), []string{"a-0", "b-0", "c-0"}},
		"no Key is one key":    {&router.Order{}, []string{"a-0"}},
		"an empty key is none": {&router.Order{Key: func(*message.Message) string { return "" }}, []string{"a-0", "a-1", "b-0", "b-1", "c-0"}},
	} {
		t.Run(name, func(t *testing.T) {
			rig, gate := orderedRig(t), testrig.NewGate(t)
			rig.Send("a-0", "a-1", "b-0", "b-1", "c-0")
			r := rig.Start(router.Consumer{Order: c.order}, gate.Handle)
			testbroker.Eventually(t, "all to arrive", func() bool { return orderStatus(r).Messages == 5 })
			if busy := r.Status().Consumers[0].Busy; busy != len(c.want) {
				t.Errorf("%d workers are busy", busy)
			}
			equal(t, "started", slices.Sorted(slices.Values(gate.Started.Wait(t, len(c.want)))), c.want...)
			gate.Open()
			gate.Started.Wait(t, 5)
			rig.Finish(r)
		})
	}
}

func TestAKeyThatWaitsHoldsNoWorkerAndNoOtherKey(t *testing.T) {
	t.Parallel()
	for name, verdict := range map[string]error{"retry": errFlaky, "RetryAfter": millrace.RetryAfter(errFlaky, time.Hour), "Snooze": millrace.Snooze(time.Hour)} {
		t.Run(name, func(t *testing.T) {
			rig := orderedRig(t)
			rig.Queue.Retry.Delays = topology.FixedDelay(5 * time.Minute)
			rig.Send(append(testrig.Numbers("stuck-", 900), keyed("m", 500, 5)...)...)
			var handled ids
			began := time.Now()
			r := rig.Start(router.Consumer{Workers: 1, Order: byKey()}, func(msg *message.Message) error {
				if handled.Add(msg.UUID); msg.UUID == "stuck-0" {
					return verdict
				}
				return nil
			})
			equal(t, "of the key that waits", ofKey("stuck", handled.Wait(t, 501)), "stuck-0")
			s := orderStatus(r)
			if s.WaitingKeys != 1 || s.WaitingMessages != 900 || s.OldestKey != "stuck" || s.OldestSince.Before(began) || s.LargestKey != "stuck" || s.Prefetch != 1000 {
				t.Errorf("%+v", s)
			}
			must(t, r.Close())
			rig.Node.WaitDepth(t, rig.Queue.Name, 900)
		})
	}
}

func TestAMessageOutOfAttemptsIsParkedWithItsKey(t *testing.T) {
	rig := orderedRig(t)
	var seen ids
	r := rig.Start(router.Consumer{Order: byKey()}, recording(&seen))
	rig.Send("a-0", "bad-a-1", "a-2", "nokey", "b-0")

	failures := map[string]millrace.Failure{}
	for range 2 {
		msg, failure := rig.DeadLetter()
		failures[msg.UUID] = failure
	}
	if f := failures["bad-a-1"]; f.OrderKey != "a" || f.Reason != millrace.ReasonExhausted || f.Attempts != 3 || !f.First.Before(f.Last) || f.RoutingKey != rig.Queue.Name {
		t.Errorf("%+v", f)
	}
	if f := failures["nokey"]; f.Reason != millrace.ReasonMalformed || !strings.Contains(f.Error, "Order.Key panicked") {
		t.Errorf("%+v", f)
	}
	equal(t, "attempts", ofKey("a", seen.Wait(t, 6)), "a-0", "bad-a-1", "bad-a-1", "bad-a-1", "a-2")
	rig.Finish(r)
}

func TestWithBlockAKeyWaitsForWhatWouldBeParked(t *testing.T) {
	t.Parallel()
	for reason, failure := range map[millrace.Reason]error{
		millrace.ReasonExhausted: errFlaky, millrace.ReasonPermanent: millrace.Permanent(errFlaky), millrace.ReasonMalformed: nil,
	} {
		t.Run(string(reason), func(t *testing.T) {
			rig, order := orderedRig(t), byKey()
			order.Block = true
			var cured atomic.Bool
			var handled ids
			broken := func(msg *message.Message) bool { return msg.UUID == "a-1" && !cured.Load() }
			guard := middleware.PoisonConfig{Check: func(msg *message.Message) error {
				if failure == nil && broken(msg) {
					return errFlaky
				}
				return nil
			}}
			r := rig.Start(router.Consumer{Order: order, Poison: guard}, func(msg *message.Message) error {
				switch {
				case msg.UUID == "a-0":
					return millrace.Discard(errFlaky)
				case broken(msg):
					return failure
				}
				handled.Add(msg.UUID)
				return nil
			})
			rig.Send("a-0", "a-1", "a-2", "b-0")

			if e := rig.Events.Wait(t, millrace.EventKeyBlocked, 3)[0]; e.OrderKey != "a" || e.Reason != reason || e.Duration < 250*time.Millisecond {
				t.Errorf("%+v", e)
			}
			equal(t, "while it is blocked", handled.Wait(t, 1), "b-0")
			cured.Store(true)
			equal(t, "afterwards", handled.Wait(t, 3), "b-0", "a-1", "a-2")
			rig.Finish(r)
		})
	}
}

func TestAnAbandonedHandlerKeepsItsKey(t *testing.T) {
	rig, gate := orderedRig(t), testrig.NewGate(t)
	rig.Queue.Retry.Attempts = 1
	var log ids
	r := rig.Start(router.Consumer{Order: byKey(), Timeout: 200 * time.Millisecond}, func(msg *message.Message) error {
		if msg.UUID == "a-0" {
			_ = gate.Handle(msg)
		}
		log.Add(msg.UUID)
		return nil
	})
	rig.Send("a-0", "a-1")
	rig.DeadLetter()
	rig.Send("b-0")
	equal(t, "while it runs on", log.Wait(t, 1), "b-0")
	testbroker.Eventually(t, "it to show as a stall", func() bool { s := r.Status().Consumers[0]; return s.Order.WaitingKeys == 1 && !s.WaitingSince.IsZero() })
	gate.Open()
	equal(t, "afterwards", log.Wait(t, 3), "b-0", "a-0", "a-1")
	rig.Finish(r)
}

func TestAKeyWaitsForADeadLetterQueueThatRefuses(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Ordered, rig.Queue.DeadLetter.MaxLength = true, 1
	rig.Declare()
	fillers := fillDeadLetterQueue(rig)
	var seen ids
	rig.Start(router.Consumer{Order: byKey(), Workers: 1}, recording(&seen))
	rig.Send("bad-a-0", "a-1")
	rig.Events.Wait(t, millrace.EventHeld, 1)
	rig.Send("b-0")
	equal(t, "while it refuses", seen.Wait(t, 4), "bad-a-0", "bad-a-0", "bad-a-0", "b-0")
	rig.Node.Take(t, rig.DLQ(), fillers)
	equal(t, "afterwards", seen.Wait(t, 5)[4:], "a-1")
}

func TestSettingsThatCannotKeepTheOrderAreRefused(t *testing.T) {
	t.Parallel()
	block := &router.Order{Block: true}
	for want, c := range map[string]router.Consumer{
		"Priorities":      {Queue: topology.Queue{Priorities: true}},
		"MaxPriority":     {Queue: topology.Queue{Type: topology.Classic, MaxPriority: 3}},
		"RetryByReject":   {Queue: topology.Queue{Retry: topology.Retry{Layout: topology.RetryByReject}}},
		"at-most-once":    {Ack: router.AckAtMostOnce},
		"1h2m0s":          {Queue: topology.Queue{Retry: topology.Retry{Delays: topology.FixedDelay(20 * time.Minute)}}},
		"ConsumerTimeout": {Timeout: 10 * time.Minute},
		"Queue.TTL":       {Order: block, Queue: topology.Queue{TTL: time.Hour}},
		"PoisonReject":    {Order: block, Poison: middleware.PoisonConfig{Strategy: middleware.PoisonReject}},
		"delivery limit":  {Order: block, Queue: topology.Queue{Declare: topology.SideQueuesOnly}},
		"Shards":          {},
	} {
		connection := millrace.Connection{URLs: []string{"amqp://127.0.0.1:1"}}
		if want == "Shards" {
			connection = millrace.Connection{Shards: []millrace.Shard{{Name: "a", URLs: connection.URLs}, {Name: "b", URLs: []string{"amqp://127.0.0.1:2"}}}}
		}
		r, err := router.New(router.Config{Connection: connection, Logger: testrig.Quiet()})
		must(t, err)
		if c.Queue.Name = "q"; c.Order == nil {
			c.Order = byKey()
		}
		mentions(t, r.Handle(c, recording(new(ids))), want, "rder")
		must(t, r.Close())
	}
}

func TestMessagePrioritiesThatBreakTheOrderAreNamed(t *testing.T) {
	rig := orderedRig(t)
	rig.Publish(amqp.Publishing{MessageId: "a-0"}, amqp.Publishing{MessageId: "a-1", Priority: 9})
	var seen ids
	rig.Start(router.Consumer{Order: byKey()}, recording(&seen))
	if got := seen.Wait(t, 2); strings.HasPrefix(rig.Node.Version(), "3.") {
		equal(t, "where quorum queues have no priorities", got, "a-0", "a-1")
	} else {
		mentions(t, rig.Events.Wait(t, millrace.EventOrderAtRisk, 1)[0].Err, "priority")
	}
}

func TestAKeyFunctionThatFindsNoKeyIsNamed(t *testing.T) {
	rig := orderedRig(t)
	rig.Start(router.Consumer{Order: &router.Order{Key: func(msg *message.Message) string { return msg.Metadata["misspelt"] }}}, recording(new(ids)))
	rig.Send(testrig.Numbers("a-", 10)...)
	mentions(t, rig.Events.Wait(t, millrace.EventOrderAtRisk, 1)[0].Err, "empty key", "Order.Key")
}
