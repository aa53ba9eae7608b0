package cron_test

import (
	"context"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher/cron"
)

func TestMain(m *testing.M) {
	if args := strings.Fields(os.Getenv(replicaVariable)); len(args) > 0 {
		runReplica(args[0], args[1])
	}
	testbroker.Main(m)
}

var must = testrig.Must

// site is a test's share of the broker: a queue for ticks, and one for the state.
type site struct {
	t     *testing.T
	node  *testbroker.Node
	queue string
	ticks testrig.Log[amqp.Delivery]
}

func newSite(t *testing.T) *site {
	t.Parallel()
	s := &site{t: t, node: testbroker.Shared(t), queue: testbroker.Name(t)}
	s.listen(s.queue)
	return s
}

// listen declares a queue and adds what arrives to ticks.
func (s *site) listen(queue string) {
	ch := s.node.Channel(s.t)
	_, err := ch.QueueDeclare(queue, true, false, false, false, nil)
	must(s.t, err)
	deliveries, err := ch.Consume(queue, "", true, false, false, false, nil)
	must(s.t, err)
	go func() {
		for d := range deliveries {
			s.ticks.Add(d)
		}
	}()
}

// configFor has one schedule, which ticks each second into queue.
func configFor(url, queue string) cron.Config {
	return cron.Config{
		Connection: millrace.Connection{URLs: []string{url}, Heartbeat: time.Second},
		Queue:      queue + ".cron",
		Schedules:  []cron.Schedule{{Name: "job", Spec: "@every 1s", Queue: queue, Missed: cron.Skip}},
		Logger:     testrig.Quiet(),
	}
}

func (s *site) config() cron.Config { return configFor(s.node.URL(), s.queue) }

type replica struct {
	*cron.Scheduler
	testrig.Events
	stop func()
}

// start runs a scheduler until stop, or the end of the test.
func (s *site) start(config cron.Config) *replica {
	r := &replica{}
	config.OnEvent = r.Record
	r.Scheduler = build(s.t, config)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- r.Run(ctx) }()
	r.stop = sync.OnceFunc(func() {
		cancel()
		must(s.t, testrig.Await(s.t, "Run to return", done))
	})
	s.t.Cleanup(r.stop)
	return r
}

func (s *site) lead(config cron.Config) *replica {
	r := s.start(config)
	r.Wait(s.t, cron.EventElected, 1)
	return r
}

func (s *site) join(config cron.Config) *replica {
	r := s.start(config)
	r.Wait(s.t, cron.EventJoined, 1)
	return r
}

func build(t *testing.T, config cron.Config) *cron.Scheduler {
	t.Helper()
	scheduler, err := cron.New(config)
	must(t, err)
	return scheduler
}

func tickOf(t *testing.T, d amqp.Delivery) time.Time {
	t.Helper()
	tick, err := time.Parse(time.RFC3339, d.Headers[cron.HeaderTick].(string))
	must(t, err)
	return tick
}

// waitTick waits for a tick that is not yet due.
func (s *site) waitTick() {
	now := time.Now()
	testbroker.Eventually(s.t, "a new tick", func() bool {
		all := s.ticks.All()
		return len(all) > 0 && tickOf(s.t, all[len(all)-1]).After(now)
	})
}

// wantEverySecond checks that no tick is missing or has two ids, and that no more
// than repeats came again.
func (s *site) wantEverySecond(repeats int) {
	s.t.Helper()
	all, ids := s.ticks.All(), map[time.Time]string{}
	for _, d := range all {
		tick := tickOf(s.t, d)
		if ids[tick] = d.MessageId; d.MessageId != "job@"+tick.Format(time.RFC3339) {
			s.t.Errorf("the tick of %v has the id %q", tick, d.MessageId)
		}
	}
	for tick := tickOf(s.t, all[0]); tick.Before(tickOf(s.t, all[len(all)-1])); tick = tick.Add(time.Second) {
		if ids[tick] == "" {
			s.t.Errorf("the tick of %v is missing", tick)
		}
	}
	if len(all)-len(ids) > repeats {
		s.t.Errorf("%d messages for %d ticks", len(all), len(ids))
	}
}
