//go:build slow

package adopt_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// It has the router's queues too, so that they share the node.
func TestSlowWaitingForPermitsNeverRunsIntoTheConsumerTimeout(t *testing.T) {
	t.Parallel()
	const limit = 4 * time.Second
	node := testbroker.Private(t, testbroker.WithConsumerTimeout(limit))
	sent := testrig.Numbers("a", 24) // at 2 a second, for three times the limit
	plain := &router.Rate{PerSecond: 2, Burst: 4}
	keyed := &router.Rate{PerSecond: 2, Burst: 4, Key: firstLetter}
	arguments := func(kind string) amqp.Table {
		return amqp.Table{"x-queue-type": kind, "x-consumer-timeout": limit.Milliseconds()}
	}
	// judge allows for one interruption, from which a consumer that was not told learns the limit.
	judge := func(t *testing.T, events *testrig.Events, calls []string, told, ordered bool) {
		events.WantNone(t, millrace.EventParked, millrace.EventSuspected, millrace.EventOrderAtRisk)
		if all := events.Of(millrace.EventInterrupted); told && len(all) > 0 || len(all) > 1 {
			t.Errorf("%d interruptions: %+v", len(all), all)
		}
		if told && ordered {
			same(t, "calls", calls, sent...)
		} else if told {
			equal(t, "calls", len(calls), len(sent))
		}
	}
	// They mostly sleep, so all run at once whatever -parallel says.
	var all sync.WaitGroup
	defer all.Wait()
	run := func(name string, test func(*testing.T)) { all.Go(func() { t.Run(name, test) }) }

	for name, c := range map[string]struct {
		consumer router.Consumer
		queue    topology.Queue
	}{
		"own, with a key":          {router.Consumer{Rate: keyed}, topology.Queue{ConsumerTimeout: limit}},
		"own, one worker":          {router.Consumer{Rate: plain, Workers: 1, Prefetch: 30}, topology.Queue{ConsumerTimeout: limit}},
		"own, single active":       {router.Consumer{Rate: plain, Workers: 1, Prefetch: 30}, topology.Queue{ConsumerTimeout: limit, SingleActiveConsumer: true}},
		"ordered":                  {router.Consumer{Rate: plain, Order: &router.Order{}}, topology.Queue{ConsumerTimeout: limit}},
		"foreign":                  {router.Consumer{Rate: keyed}, topology.Queue{ConsumerTimeout: limit, Declare: topology.VerifyOnly}},
		"foreign, and not told":    {router.Consumer{Rate: keyed}, topology.Queue{Declare: topology.SideQueuesOnly}},
		"ordered, and is not told": {router.Consumer{Rate: plain, Order: &router.Order{}}, topology.Queue{}},
		"own, one worker, sparse":  {router.Consumer{Rate: &router.Rate{PerSecond: 1 / (limit.Seconds() * 0.7), Burst: 21}, Workers: 1, Prefetch: 30}, topology.Queue{ConsumerTimeout: limit}},
	} {
		run(name, func(t *testing.T) {
			rig := testrig.On(t, node)
			rig.Queue.ConsumerTimeout, rig.Queue.SingleActiveConsumer, rig.Queue.Ordered = c.queue.ConsumerTimeout, c.queue.SingleActiveConsumer, c.consumer.Order != nil
			rig.Declare()
			rig.Queue.Declare, c.consumer.Timeout = c.queue.Declare, 500*time.Millisecond
			var calls testrig.Log[string]
			r := rig.Start(c.consumer, func(msg *message.Message) error {
				calls.Add(msg.UUID)
				return nil
			})
			rig.Send(sent...)
			calls.Wait(t, len(sent))
			must(t, r.Close())
			judge(t, rig.Events, calls.All(), c.queue.ConsumerTimeout != 0, c.consumer.Workers == 1 || c.consumer.Order != nil)
		})
	}

	for name, c := range map[string]struct {
		arguments amqp.Table
		rate      *router.Rate
		parallel  bool
	}{
		"adopted, classic":      {arguments("classic"), plain, false},
		"adopted, quorum":       {arguments("quorum"), plain, false},
		"adopted, parallel":     {arguments("quorum"), keyed, true},
		"adopted, and not told": {nil, plain, false},
	} {
		run(name, func(t *testing.T) {
			s := serviceOn(t, node, testbroker.Name(t))
			s.cfg.Queue.Arguments, s.cfg.Consume.Qos.PrefetchCount = c.arguments, 0
			s.configure = func(consumer *router.Consumer) {
				if consumer.Rate = c.rate; c.parallel {
					parallel(consumer)
				}
			}
			s.start(succeed)
			s.send(sent...)
			s.calls.Wait(t, len(sent))
			s.stop()
			judge(t, &s.events, s.calls.All(), c.arguments != nil, !c.parallel)
		})
	}

	sparse := func(c *router.Consumer) { c.Rate = &router.Rate{PerSecond: 1 / (limit.Seconds() * 1.1)} }
	for _, autoDelete := range []bool{false, true} {
		run(fmt.Sprint("attempts that are further apart than the limit are counted; auto-delete: ", autoDelete), func(t *testing.T) {
			s := serviceOn(t, node, testbroker.Name(t))
			s.cfg.Queue.Arguments, s.cfg.Queue.AutoDelete, s.configure = arguments("classic"), autoDelete, sparse
			s.start(flaky)
			s.send("bad")
			testbroker.Eventually(t, "it to be given up", func() bool {
				return len(s.events.Of(millrace.EventParked))+len(s.events.Of(millrace.EventDropped)) > 0 || s.calls.Len() > 3
			})
			same(t, "calls", s.calls.All(), "bad", "bad", "bad")
			s.events.WantNone(t, millrace.EventInterrupted)
		})
	}

	run("what a lower limit than assumed costs is named once it shows", func(t *testing.T) {
		s := serviceOn(t, node, testbroker.Name(t))
		s.configure = sparse
		log := s.warnings()
		s.start(flaky)
		s.send("bad")
		testbroker.Eventually(t, "the warning", func() bool { return strings.Contains(log.String(), "retried for ever") })
	})
}
