package adopt_test

import (
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
)

const hourly = 1.0 / 3600

func firstLetter(msg *message.Message) string { return string(msg.Payload[:1]) }

func (s *service) warnings() *testrig.Lines {
	lines := new(testrig.Lines)
	s.config.Logger = slog.New(slog.NewTextHandler(lines, &slog.HandlerOptions{Level: slog.LevelWarn}))
	return lines
}

func (s *service) awaitWaiting(n int) {
	s.t.Helper()
	testbroker.Eventually(s.t, "messages to wait for a permit", func() bool {
		c := s.kit().Status().Consumers[0]
		return c.Rate.Waiting == n && c.Busy == 0
	})
}

func TestARateHoldsForRetriesAndKeepsTheOrder(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		kind      string
		configure func(*router.Consumer)
		queues    []string
	}{
		"classic":  {"classic", func(*router.Consumer) {}, []string{"Q", "Q.dlq"}},
		"quorum":   {"quorum", func(*router.Consumer) {}, []string{"Q", "Q.dlq"}},
		"parallel": {"classic", parallel, []string{"Q", "Q.dlq", "Q.retry.50ms"}},
		"by key":   {"quorum", func(c *router.Consumer) { c.Order.Key, c.Workers = firstLetter, 4 }, []string{"Q", "Q.dlq", "Q.notes"}},
	} {
		t.Run(name, func(t *testing.T) {
			const perSecond, burst = 10, 2 // slower than the retries
			s := newService(t)
			s.cfg.Queue.Arguments, s.cfg.Consume.Qos.PrefetchCount = amqp.Table{"x-queue-type": c.kind}, 0
			s.configure = func(consumer *router.Consumer) {
				c.configure(consumer)
				consumer.Rate = &router.Rate{PerSecond: perSecond, Burst: burst}
			}
			var starts testrig.Log[time.Time]
			s.start(func(msg *message.Message) error {
				starts.Add(time.Now())
				return flaky(msg)
			})
			began := time.Now()
			s.send("a", "flaky", "bad", "bad too", "c", "d")

			s.events.Wait(t, millrace.EventParked, 2)
			for i, at := range slices.SortedFunc(slices.Values(starts.Wait(t, 11)), time.Time.Compare) {
				if float64(i+1) > burst+perSecond*at.Sub(began).Seconds() {
					t.Errorf("%d attempts in %v", i+1, at.Sub(began))
				}
			}
			if len(c.queues) == 2 {
				same(t, "calls", s.calls.All(), "a", "flaky", "flaky", "bad", "bad", "bad", "bad too", "bad too", "bad too", "c", "d")
			}
			_, failure := s.deadLetter()
			equal(t, "attempts", failure.Attempts, 3)
			same(t, "queues", s.exists(), c.queues...)
		})
	}
}

func TestWaitingForAPermitIsUnseenByTheServiceAndDelaysNoShutdown(t *testing.T) {
	t.Parallel()
	for name, perSecond := range map[string]float64{"retries in place": 1.0 / 300, "too low for those": hourly} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.cfg.Queue.Arguments = amqp.Table{"x-queue-type": "classic"}
			s.configure = func(c *router.Consumer) {
				c.Rate, c.Dedup = &router.Rate{PerSecond: perSecond}, &middleware.DedupConfig{}
			}
			log := s.warnings()
			s.config.DrainTimeout = time.Hour
			s.start(succeed)
			monitor, err := health.New(s.kit(), health.Config{StallAfter: 10 * time.Millisecond})
			must(t, err)
			s.send("a", "a", "a", "b", "c")
			s.events.Wait(t, millrace.EventDuplicate, 2)
			s.awaitWaiting(1)
			testbroker.Throughout(t, moment, func() { equal(t, "health", monitor.Report().Status, health.Healthy) })

			s.stop()
			s.node.WaitDepth(t, s.queue(), 2)
			same(t, "calls", s.calls.All(), "a")
			equal(t, "attempts", len(s.events.Of(millrace.EventProcessed)), 1)
			equal(t, "the log", log.String(), "")
			equal(t, "notes", slices.Contains(s.exists(), "Q.notes"), perSecond == hourly)
		})
	}
}

func TestARateKeyReadsTheServicesMessageAndLetsOthersPassUnlessThereIsOneWorker(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		configure func(*router.Consumer)
		calls     []string
	}{
		"the default": {func(*router.Consumer) {}, []string{"a", "b0"}},
		"parallel":    {parallel, []string{"a", "b0", "c"}},
		"by key":      {func(c *router.Consumer) { c.Order.Key = firstLetter }, []string{"a", "b0", "c"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.cfg.Marshaler, s.cfg.Queue.Arguments = sealing{}, amqp.Table{"x-queue-type": "classic"}
			s.configure = func(consumer *router.Consumer) {
				c.configure(consumer)
				consumer.Rate = &router.Rate{PerSecond: 1.0 / 300, Key: firstLetter}
			}
			log := s.warnings()
			s.start(succeed)
			s.send(slices.Concat([]string{"a"}, testrig.Numbers("b", 60), []string{"c"})...)

			s.calls.Wait(t, len(c.calls))
			testbroker.Eventually(t, "b to wait", func() bool { return s.kit().Status().Consumers[0].Rate.LargestKey == "b" })
			same(t, "calls", slices.Sorted(slices.Values(s.calls.All())), c.calls...)
			equal(t, "a warning", strings.Contains(log.String(), "holds up all other keys: in Configure"), len(c.calls) == 2)
		})
	}
}

func TestAWrongRateFailsTheSubscription(t *testing.T) {
	s := newService(t)
	s.configure = func(c *router.Consumer) { c.Rate = &router.Rate{} }
	_, err := s.subscriber().Subscribe(t.Context(), s.topic)
	says(t, err, "Rate.PerSecond")
}

func TestDeploysParkNothingThatWaitsForItsKeysPermit(t *testing.T) {
	const deploys = 9
	s := newService(t)
	s.cfg.Queue.Arguments = amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": int64(12)} // which parks at the 9th return
	s.configure = func(c *router.Consumer) {
		parallel(c)
		c.Prefetch, c.Rate = 32, &router.Rate{PerSecond: hourly, Key: firstLetter}
	}
	sent := testrig.Numbers("a", 24)
	for deploy := 0; deploy <= deploys; deploy++ {
		r := s.replica()
		if r.start(succeed); deploy == 0 {
			r.send(sent...)
		}
		testbroker.Eventually(t, "one message to start, and the others to wait", func() bool {
			return r.calls.Len() > 0 && r.kit().Status().Consumers[0].Rate.Waiting == len(sent)-deploy-1 || len(r.events.Of(millrace.EventParked)) > 0
		})
		r.stop()
		r.events.WantNone(t, millrace.EventParked)
	}
	s.node.WaitDepth(t, s.queue(), len(sent)-deploys-1)
}
