package routertest_test

import (
	"errors"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology"
)

// step is the first retry delay. No order of lines depends on how long it takes.
const step = 100 * time.Millisecond

var errFlaky = errors.New("flaky")

func succeeds(*message.Message) error { return nil }
func fails(*message.Message) error    { return errFlaky }

func failsFirst(calls int, err error) message.NoPublishHandlerFunc {
	return func(*message.Message) error {
		if calls--; calls >= 0 {
			return err
		}
		return nil
	}
}

var scenarios = map[string]scenario{
	"success": {func(s *stage) {
		s.handle(succeeds)
		s.send("a", "b")
	}, []string{"a #1", "b #1"}},

	"retries, then a dead letter with its first route": {func(s *stage) {
		s.consumer.Queue.Bindings = []topology.Binding{{Exchange: s.Queue.Name, Key: "order.*"}}
		s.handle(fails)
		s.early = append(s.early, s.sender(s.Queue.Name, "order.created", note("a", "tenant", "7", millrace.MetadataCorrelationID, "c")))
	}, []string{"a #1", "a retried in 100ms", "a #2", "a retried in 200ms", "a #3", "a parked exhausted", "dead: a"}},

	"retry by reject": {func(s *stage) {
		s.consumer.Queue.Retry = topology.Retry{Attempts: 3, Delays: topology.FixedDelay(step), Layout: topology.RetryByReject}
		s.handle(fails)
		s.send("a")
	}, []string{"a #1", "a retried in 100ms", "a #2", "a retried in 100ms", "a #3", "a parked exhausted", "dead: a"}},

	"a permanent error, a discard and a panic": {func(s *stage) {
		s.consumer.Queue.Retry = topology.Retry{Attempts: 1}
		s.handle(func(msg *message.Message) error {
			if verdict := map[string]error{"a": millrace.Permanent(errFlaky), "b": millrace.Discard(errFlaky)}[msg.UUID]; verdict != nil {
				return verdict
			}
			panic("oops")
		})
		s.send("a", "b", "c")
	}, []string{"a #1", "a parked permanent", "b #1", "b dropped discarded", "c #1", "c parked exhausted", "dead: a", "dead: c"}},

	"a timeout": {func(s *stage) {
		s.consumer.Timeout, s.consumer.Queue.Retry = step, topology.Retry{Attempts: 1}
		s.handle(func(msg *message.Message) error { <-msg.Context().Done(); return nil })
		s.send("a")
	}, []string{"a #1", "a parked exhausted", "dead: a"}},

	"the poison guard parks": {func(s *stage) {
		s.consumer.Poison.JSON = true
		s.handle(succeeds)
		s.send("1", "{")
	}, []string{"1 #1", "{ parked malformed", "dead: {"}},

	"the poison guard rejects": {func(s *stage) {
		s.consumer.Poison = middleware.PoisonConfig{JSON: true, Strategy: middleware.PoisonReject}
		s.handle(succeeds)
		s.send("{")
	}, []string{"{ rejected malformed", "dead: {"}},

	"dedup": {func(s *stage) {
		s.consumer.Dedup = &middleware.DedupConfig{}
		s.handle(succeeds)
		s.send("a", "b", "a")
	}, []string{"a #1", "b #1", "a duplicate"}},

	"a snooze spends no attempt": {func(s *stage) {
		s.handle(failsFirst(2, millrace.Snooze(3*step)))
		s.send("a")
	}, []string{"a #1", "a retried in 300ms", "a #1", "a retried in 300ms", "a #1"}},

	"the breaker outlasts the attempts": {func(s *stage) {
		s.consumer.Breaker = &middleware.BreakerConfig{Threshold: 2, Recovery: 3 * step}
		s.handle(failsFirst(3, errFlaky))
		s.send("a")
	}, []string{
		"a #1", "a retried in 100ms", "a #2", "breaker_opened", "a retried in 200ms",
		"a #2", "breaker_opened", "a retried in 200ms", "a #2", "breaker_closed",
	}},

	"at most once": {func(s *stage) {
		s.consumer.Ack, s.consumer.Queue.Retry = router.AckAtMostOnce, topology.Retry{}
		s.handle(fails)
		s.send("a")
	}, []string{"a #1", "a parked exhausted", "dead: a"}},

	"manual acks": {func(s *stage) {
		s.consumer.Ack = router.AckManual
		var first *message.Message
		s.handle(func(msg *message.Message) error {
			if first == nil {
				first = msg
			} else {
				router.Settle(first, millrace.Permanent(errFlaky))
				msg.Ack()
			}
			return nil
		})
		s.send("a", "b")
	}, []string{"a #1", "b #1", "a parked permanent", "dead: a"}},

	"a classic queue's priorities": {func(s *stage) {
		s.consumer.Queue.Type, s.consumer.Queue.MaxPriority = topology.Classic, 5
		s.handle(succeeds)
		s.early = append(s.early, s.sender("", s.Queue.Name, note("a"), note("b", millrace.MetadataPriority, "9"), note("c", millrace.MetadataPriority, "5")))
	}, []string{"b #1", "c #1", "a #1"}},

	"a job is retried on its level, as often as it asks": {func(s *stage) {
		s.consumer.Queue.Priorities = true
		must(s.T, s.r.HandleJobs(s.consumer, router.JobType{Type: "mail", Handler: s.handler(fails)}))
		s.late = append(s.late, func() {
			job := publisher.Job[int]{Type: "mail", ID: "a", Body: 7, Priority: topology.High, Delay: step, Attempts: 2}
			must(s.T, publisher.Enqueue(s.T.Context(), s.r.Publisher(), s.Queue.Name, job))
		})
	}, []string{"a #1", "a retried in 100ms", "a #2", "a parked exhausted", "dead: 7"}},

	"a message outstays the queue's TTL": {func(s *stage) {
		s.consumer.Queue.TTL = step
		s.handle(succeeds)
		s.r.Pause()
		s.send("a")
	}, []string{"dead: a"}},

	"output, by a headers exchange": {func(s *stage) {
		s.out.Bindings = []topology.Binding{{Exchange: s.out.Name, Kind: topology.Headers, Headers: map[string]any{"to": "us"}}}
		s.consumer.Queue.Retry = topology.Retry{Attempts: 1}
		s.handle(func(msg *message.Message) error {
			return s.r.Publisher().PublishAfter(msg.Context(), step, s.out.Name, "key", note("b", "to", "us"))
		})
		s.send("a")
	}, []string{"a #1", "out: b"}},

	"a reply": {func(s *stage) {
		double := rpc.NewCommand("", func(_ *message.Message, n int) (int, error) { return 2 * n, nil })
		must(s.T, rpc.Serve(s.r, s.consumer, double))
		s.early = append(s.early, s.sender("", s.Queue.Name, note("21", millrace.MetadataReplyTo, s.out.Name)))
	}, []string{"out: 42"}},

	"a listener retries in the process": {func(s *stage) {
		s.consumer.Queue.Bindings = []topology.Binding{{Exchange: s.Queue.Name, Kind: topology.Fanout}}
		must(s.T, s.r.Listen(s.consumer, s.handler(fails)))
		s.late = append(s.late, s.sender(s.Queue.Name, "", note("a")))
	}, []string{"a #1", "a retried in 100ms", "a #2", "a retried in 200ms", "a #3", "a dropped exhausted"}},

	"in order, a retry keeps its place, and a dead letter its first route": {func(s *stage) {
		s.consumer.Queue.Ordered, s.consumer.Order = true, byAccount
		s.consumer.Queue.Bindings = []topology.Binding{{Exchange: s.Queue.Name, Key: "order.*"}}
		s.handle(failsFirst(3, errFlaky))
		s.early = append(s.early, s.sender(s.Queue.Name, "order.created", note("a", "account", "7"), note("b", "account", "7")))
	}, []string{"a #1", "a retried in 100ms", "a #2", "a retried in 200ms", "a #3", "a parked exhausted", "b #1", "dead: a"}},

	"in order, with job types, a snooze and dedup": {func(s *stage) {
		s.consumer.Queue.Ordered, s.consumer.Workers, s.consumer.Dedup = true, 8, &middleware.DedupConfig{}
		must(s.T, s.r.HandleJobs(s.consumer,
			router.JobType{Type: "waits", Handler: s.handler(failsFirst(1, millrace.Snooze(step)))},
			router.JobType{Type: "fails", Attempts: 2, Handler: s.handler(failsFirst(2, millrace.RetryAfter(errFlaky, step/2)))}))
		waits := note("a", millrace.MetadataType, "waits")
		s.early = append(s.early, s.sender("", s.Queue.Name, waits, note("b", millrace.MetadataType, "fails"), waits))
	}, []string{"a #1", "a retried in 100ms", "a #1", "b #1", "b retried in 50ms", "b #2", "b parked exhausted", "a duplicate", "dead: b"}},

	"in order, output follows its input": {func(s *stage) {
		s.consumer.Queue.Ordered, s.consumer.Workers = true, 8
		handle := s.handler(failsFirst(1, errFlaky))
		must(s.T, s.r.HandleWithOutput(s.consumer, middleware.OutputConfig{Topic: s.out.Name}, func(msg *message.Message) ([]*message.Message, error) {
			return []*message.Message{note(msg.UUID)}, handle(msg)
		}))
		s.send("a", "b")
	}, []string{"a #1", "a retried in 100ms", "a #2", "b #1", "out: a", "out: b"}},

	"in order, a route that has succeeded does not run again": {func(s *stage) {
		s.consumer.Queue.Ordered = true
		both, err := middleware.Dispatch(middleware.Config{}, middleware.DispatchConfig{StopOnError: true, Routes: []middleware.Route{
			{Name: "first", Handler: s.handler(succeeds)}, {Name: "second", Handler: failsFirst(1, errFlaky)},
		}})
		must(s.T, err)
		must(s.T, s.r.Handle(s.consumer, both))
		s.send("a", "b")
	}, []string{"a #1", "a retried in 100ms", "b #1"}},

	"in order, a key waits for a manual ack": {func(s *stage) {
		s.consumer.Queue.Ordered, s.consumer.Ack = true, router.AckManual
		verdict := failsFirst(1, errFlaky)
		s.handle(func(msg *message.Message) error {
			router.Settle(msg, verdict(msg))
			return nil
		})
		s.send("a", "b")
	}, []string{"a #1", "a retried in 100ms", "a #2", "b #1"}},

	"in order, a key function that panics": {func(s *stage) {
		s.consumer.Queue.Ordered, s.consumer.Order = true, &router.Order{Block: true, Key: func(*message.Message) string { panic("oops") }}
		s.handle(succeeds)
		s.send("a")
	}, []string{"a parked malformed", "dead: a"}},

	"in order, a listener": {func(s *stage) {
		s.consumer.Queue.Bindings, s.consumer.Workers = []topology.Binding{{Exchange: s.Queue.Name, Kind: topology.Fanout}}, 8
		s.consumer.Order = &router.Order{}
		must(s.T, s.r.Listen(s.consumer, s.handler(failsFirst(3, errFlaky))))
		s.late = append(s.late, s.sender(s.Queue.Name, "", note("a"), note("b")))
	}, []string{"a #1", "a retried in 100ms", "a #2", "a retried in 200ms", "a #3", "a dropped exhausted", "b #1"}},

	"retry in place with one worker": {func(s *stage) {
		s.consumer.Queue.Retry.Layout = topology.RetryInPlace
		s.handle(failsFirst(3, errFlaky))
		s.send("a", "b")
	}, []string{"a #1", "a retried in 100ms", "a #2", "a retried in 200ms", "a #3", "a parked exhausted", "b #1", "dead: a"}},

	"a handler of dead letters": {func(s *stage) {
		s.consumer.DeadLetters = func(msg *message.Message) error {
			failure, _ := millrace.FailureOf(msg)
			return s.r.Publisher().Publish(s.out.Name, note(failure.Error))
		}
		s.handle(func(*message.Message) error { return millrace.Permanent(errFlaky) })
		s.send("a")
	}, []string{"a #1", "a parked permanent", "out: flaky"}},
}
