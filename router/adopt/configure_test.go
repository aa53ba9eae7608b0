package adopt_test

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func parallel(c *router.Consumer) { c.Order, c.Workers = nil, 16 }

func TestWithoutAnOrderWorkersRunSideBySideAndRetriesWaitInQueues(t *testing.T) {
	s := newService(t)
	s.configure = parallel
	gate := testrig.NewGate(t)
	s.start(func(msg *message.Message) error { return errors.Join(gate.Handle(msg), flaky(msg)) })
	s.send(append(testrig.Numbers("", 15), "bad")...)
	gate.Started.Wait(t, 16)
	gate.Open()
	_, failure := s.deadLetter()
	equal(t, "attempts", failure.Attempts, 3)
	same(t, "queues", s.exists(), "Q", "Q.dlq", "Q.retry.50ms")
}

func TestAKeyFromTheServicesMarshalerHoldsUpOnlyItsOwnMessages(t *testing.T) {
	s := newService(t)
	s.cfg.Marshaler = sealing{}
	s.configure = func(c *router.Consumer) {
		c.Workers, c.Order.Key = 4, func(msg *message.Message) string { return string(msg.Payload[:1]) }
		c.Queue.Retry.Attempts = 1000
	}
	var passed atomic.Bool
	var done testrig.Log[string]
	s.start(func(msg *message.Message) error {
		if msg.UUID == "a1" && !passed.Load() {
			return errBoom
		}
		done.Add(msg.UUID)
		passed.Store(true)
		return nil
	})
	s.send("a1", "a2", "b1")
	same(t, "order", done.Wait(t, 3), "b1", "a1", "a2")
	same(t, "queues", s.exists(), "Q", "Q.dlq", "Q.notes")
}

func TestDedupAndTheGuardSeeWhatTheServicesMarshalerMakes(t *testing.T) {
	s := newService(t)
	s.cfg.Marshaler = sealing{}
	s.configure = func(c *router.Consumer) { c.Dedup, c.Poison.JSON = &middleware.DedupConfig{}, true }
	s.start(succeed)
	equalBody := message.NewMessage("other", []byte("1"))
	must(t, s.publisher().Publish(s.topic, append(messages("1", "1", "{"), equalBody)...))
	same(t, "calls", s.calls.Wait(t, 2), "1", "other")
	_, failure := s.deadLetter()
	equal(t, "reason", failure.Reason, millrace.ReasonMalformed)
}

func TestATimeoutFailsTheAttemptAndItsOutputIsNotSent(t *testing.T) {
	s := newService(t)
	s.configure = func(c *router.Consumer) { c.Timeout = moment }
	var running atomic.Int32
	must(t, s.subscriber().SubscribeInitialize(s.topic+"-out"))
	s.router.AddHandler("ship", s.topic, s.subscriber(), s.topic+"-out", s.publisher(), func(msg *message.Message) ([]*message.Message, error) {
		defer running.Add(-1)
		equal(t, "handlers at a time", running.Add(1), 1)
		<-msg.Context().Done()
		time.Sleep(moment) // it is abandoned
		return messages("late"), nil
	})
	s.run()
	s.send("a")
	_, failure := s.deadLetter()
	says(t, errors.New(failure.Error), "timed out")
	s.stop()
	equal(t, "output", s.node.Depth(t, s.topic+"-out"), 0)
}

func TestAnOpenBreakerParksNothingAndKeepsAnAutoDeleteQueue(t *testing.T) {
	for name, change := range map[string]func(*service){
		"in order":    func(*service) {},
		"in parallel": func(s *service) { s.configure = parallel },
		"auto-delete": func(s *service) { s.cfg.Queue.AutoDelete = true },
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			change(s)
			more := s.configure
			s.configure = func(c *router.Consumer) {
				if c.Breaker = (&middleware.BreakerConfig{Threshold: 2, Recovery: 2 * testrig.Delay}); more != nil {
					more(c)
				}
			}
			var up atomic.Bool
			var done testrig.Log[string]
			s.start(func(msg *message.Message) error {
				if !up.Load() {
					return errBoom
				}
				done.Add(msg.UUID)
				return nil
			})
			s.send(testrig.Numbers("", 20)...)
			s.events.Wait(t, millrace.EventBreakerOpened, 5)
			up.Store(true)
			done.Wait(t, 20)
			s.events.WantNone(t, millrace.EventParked, millrace.EventDropped)
		})
	}
}

func TestCrashTracingAddsItsQueue(t *testing.T) {
	for queue, order := range map[string]*router.Order{"Q.notes": {}, "Q.suspects": nil} {
		t.Run(queue, func(t *testing.T) {
			s := newService(t)
			s.configure = func(c *router.Consumer) {
				c.Order, c.CrashTracing.Off, c.Queue.Retry.Layout = order, false, topology.RetryInPlace
			}
			s.start(flaky)
			s.send("flaky", "a")
			same(t, "calls", s.calls.Wait(t, 3), "flaky", "flaky", "a")
			same(t, "queues", s.exists(), "Q", "Q.dlq", queue)
		})
	}
}

func TestWhatCannotBeHonouredIsRefusedByName(t *testing.T) {
	s := newService(t)
	base := s.cfg
	for field, change := range map[string]func(*wamqp.Config){
		"Connection.AmqpURI is empty": func(c *wamqp.Config) { c.Connection.AmqpURI = "" },
		"Connection.AmqpURI: ":        func(c *wamqp.Config) { c.Connection.AmqpURI = "http://u:se/cret@" + s.node.Addr() },
		"Consume.Qos.PrefetchSize":    func(c *wamqp.Config) { c.Consume.Qos.PrefetchSize = 1 },
		"Consume.Qos.PrefetchCount":   func(c *wamqp.Config) { c.Consume.Qos.PrefetchCount = 1 << 16 },
		"Consume.Arguments":           func(c *wamqp.Config) { c.Consume.Arguments = amqp.Table{"x": struct{}{}} },
		"stream":                      func(c *wamqp.Config) { c.Queue.Arguments = amqp.Table{"x-queue-type": "stream"} },
		"Marshaler":                   func(c *wamqp.Config) { c.Marshaler = nil },
		"TopologyBuilder":             func(c *wamqp.Config) { c.TopologyBuilder = nil },
		"Queue.GenerateName":          func(c *wamqp.Config) { c.Queue.GenerateName = wamqp.GenerateQueueNameConstant("") },
		"Publish.Transactional":       func(c *wamqp.Config) { c.Publish.Transactional = true },
		"Publish.Immediate":           func(c *wamqp.Config) { c.Publish.Immediate = true },
	} {
		cfg := base
		change(&cfg)
		_, err := s.kit().Publisher(cfg, nil)
		if !strings.HasPrefix(field, "Publish.") {
			sub, refusal := s.kit().Subscriber(cfg, nil)
			if err = refusal; err == nil {
				_, err = sub.Subscribe(t.Context(), s.topic)
			}
		}
		says(t, err, field)
		equal(t, "shows the password", strings.Contains(fmt.Sprint(err), "cret"), false)
	}
	for field, configure := range map[string]func(*router.Consumer){
		"Queue.Name":       func(c *router.Consumer) { c.Queue.Name = "other" },
		"Queue.Declare":    func(c *router.Consumer) { c.Queue = topology.Queue{Name: c.Queue.Name} },
		"Queue.Priorities": func(c *router.Consumer) { c.Queue.Priorities = true },
		"MaxLength":        func(c *router.Consumer) { c.Queue.MaxLength = 1 },
		"Ack":              func(c *router.Consumer) { c.Ack = router.AckManual },
		"DeadLetters":      func(c *router.Consumer) { c.DeadLetters = succeed },
		"RetryInPlace":     func(c *router.Consumer) { c.Queue.Retry.Delays = topology.FixedDelay(time.Hour) },
	} {
		s.configure = configure
		_, err := s.subscriber().Subscribe(t.Context(), s.topic)
		says(t, err, field)
	}
}
