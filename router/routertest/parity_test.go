package routertest_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/topology"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

var must = testrig.Must

// scenario is run on the kit and on RabbitMQ.
type scenario struct {
	// setUp adds the handlers. What it sends is there before the router starts.
	setUp func(*stage)

	// want is every handler call and outcome in order, then what the dead-letter
	// queue and the queue for output hold.
	want []string
}

// stage is one run of a scenario. It has one worker, or one batch at a time, which fixes the order.
type stage struct {
	*testrig.Rig
	r        *router.Router
	consumer router.Consumer
	out      topology.Queue
	early    []func()
	late     []func() // once the router is consuming
	log      testrig.Log[string]
}

// handler logs each call, and lets do decide.
func (s *stage) handler(do message.NoPublishHandlerFunc) message.NoPublishHandlerFunc {
	return func(msg *message.Message) error {
		s.log.Add(fmt.Sprintf("%s #%d", msg.UUID, middleware.Attempt(msg)))
		return do(msg)
	}
}

func (s *stage) handle(do message.NoPublishHandlerFunc) {
	must(s.T, s.r.Handle(s.consumer, s.handler(do)))
}

func (s *stage) sender(exchange, key string, msgs ...*message.Message) func() {
	return func() {
		for _, msg := range msgs {
			must(s.T, s.r.Publisher().PublishTo(s.T.Context(), exchange, key, msg))
		}
	}
}

func (s *stage) send(ids ...string) {
	for _, id := range ids {
		s.early = append(s.early, s.sender("", s.Queue.Name, note(id)))
	}
}

func note(id string, metadata ...string) *message.Message {
	msg := message.NewMessage(id, []byte(id))
	for pair := range slices.Chunk(metadata, 2) {
		msg.Metadata[pair[0]] = pair[1]
	}
	return msg
}

func (s *stage) observe(e millrace.Event) {
	switch e.Kind {
	case millrace.EventRetried:
		s.log.Add(fmt.Sprintf("%s retried in %v", e.MessageID, e.Duration))
	case millrace.EventParked, millrace.EventDropped, millrace.EventRejected, millrace.EventDuplicate:
		s.log.Add(strings.TrimSpace(fmt.Sprintf("%s %s %s", e.MessageID, e.Kind, e.Reason)))
	case millrace.EventBreakerOpened, millrace.EventBreakerClosed:
		s.log.Add(string(e.Kind))
	}
}

// prepare leaves the router ready to run.
func (sc scenario) prepare(rig *testrig.Rig) *stage {
	s := &stage{Rig: rig, out: topology.Queue{Name: rig.Queue.Name + "-out", Retry: topology.Retry{Attempts: 1}}}
	s.Config.OnEvent, s.Queue.Retry.Delays = s.observe, []time.Duration{step, 2 * step}
	s.r, s.consumer = s.Router(), router.Consumer{Queue: s.Queue, Workers: 1}
	sc.setUp(s)
	must(s.T, topology.Declare(s.T.Context(), s.Config.Connection, s.consumer.Queue, s.out))
	for _, send := range s.early {
		send()
	}
	return s
}

// result has the lines for want, and everything about each message that was left.
func (s *stage) result(dead, out []*message.Message) (lines, details []string) {
	lines = s.log.All()
	for i, msg := range slices.Concat(dead, out) {
		lines = append(lines, map[bool]string{true: "dead: ", false: "out: "}[i < len(dead)]+string(msg.Payload))
		for _, key := range slices.Sorted(maps.Keys(msg.Metadata)) {
			value := msg.Metadata[key]
			switch {
			case strings.Contains(key, "death"), key == "x-delivery-count", key == "_amqp_header_types": // these differ among RabbitMQ's versions too
				continue
			case key == millrace.HeaderFirstFailure, key == millrace.HeaderLastFailure, key == millrace.HeaderFailureStack,
				key == millrace.MetadataMessageID, key == "_amqp_origin", key == millrace.HeaderJobDue,
				key == millrace.HeaderFailureWorker && s.consumer.Workers > 1:
				value = "..."
			}
			details = append(details, fmt.Sprintf("%s: %s=%s", msg.Payload, key, value))
		}
	}
	return lines, details
}

func (sc scenario) onKit(t *testing.T, rig testrig.Rig) (lines, details []string) {
	kit := routertest.New()
	defer kit.Close()
	rig.Config.Connection = kit.Connection()
	s := sc.prepare(&rig)
	must(t, kit.Start(s.r))
	for _, send := range s.late {
		send()
	}
	must(t, kit.Advance(time.Hour))
	var dead []*message.Message
	for _, letter := range kit.DeadLetters(s.Queue.Name) {
		dead = append(dead, letter.Message)
	}
	return s.result(dead, kit.Queued(s.out.Name))
}

func (sc scenario) onRabbitMQ(t *testing.T, rig testrig.Rig) (lines, details []string) {
	s := sc.prepare(&rig)
	s.Run(s.r)
	for _, send := range s.late {
		send()
	}
	wanted := func(prefix string) int {
		return len(slices.DeleteFunc(slices.Clone(sc.want), func(line string) bool { return !strings.HasPrefix(line, prefix) }))
	}
	dead, out := wanted("dead: "), wanted("out: ")
	testbroker.Eventually(t, "the scenario to end", func() bool {
		return s.log.Len() >= len(sc.want)-dead-out && s.Node.Depth(t, s.DLQ()) >= dead && s.Node.Depth(t, s.out.Name) >= out
	})
	must(t, s.r.Close())
	take := func(queue string) (msgs []*message.Message) {
		for _, d := range s.Node.Take(t, queue, s.Node.Depth(t, queue)) {
			if d.RoutingKey == testbroker.StrictKey { // the kit has no policies
				d.RoutingKey = s.Queue.Name
			}
			msg, _ := millrace.Marshaler{}.Unmarshal(d)
			msgs = append(msgs, msg)
		}
		return msgs
	}
	return s.result(take(s.DLQ()), take(s.out.Name))
}

func TestTheKitDoesWhatRabbitMQDoes(t *testing.T) {
	all := maps.Clone(scenarios)
	maps.Copy(all, batchScenarios)
	maps.Copy(all, rateScenarios)
	for name, sc := range all {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			kitLines, kitDetails := sc.onKit(t, *rig)
			same(t, "the kit", kitLines, sc.want...)
			lines, details := sc.onRabbitMQ(t, *rig)
			same(t, "RabbitMQ", callsFirst(lines), callsFirst(sc.want)...)
			same(t, "the kit's metadata", slices.Sorted(slices.Values(kitDetails)), slices.Sorted(slices.Values(details))...)
		})
	}
}

// callsFirst keeps only the order of handler calls. On a broker the next begins
// while a copy is on its way.
func callsFirst(lines []string) []string {
	key := func(line string) string { return map[bool]string{false: line}[strings.Contains(line, "#")] }
	return slices.SortedStableFunc(slices.Values(lines), func(a, b string) int { return strings.Compare(key(a), key(b)) })
}

func same[T comparable](t *testing.T, what string, got []T, want ...T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s:\n got %#v\nwant %#v", what, got, want)
	}
}
