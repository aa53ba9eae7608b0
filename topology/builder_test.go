package topology_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology"
)

// pubSubConfig gives a topic a fanout exchange and a queue, both named after it.
func pubSubConfig(t *testing.T, queues ...queue) wamqp.Config {
	t.Helper()
	cfg := wamqp.NewDurablePubSubConfig(testbroker.Shared(t).URL(), wamqp.GenerateQueueNameTopicName)
	cfg.Marshaler = millrace.Marshaler{}
	cfg.TopologyBuilder = topology.Builder(cfg.TopologyBuilder, queues...)
	return cfg
}

func newSubscriber(t *testing.T, cfg wamqp.Config, logger watermill.LoggerAdapter) *wamqp.Subscriber {
	t.Helper()
	subscriber, err := wamqp.NewSubscriber(cfg, logger)
	must(t, err)
	t.Cleanup(func() { _ = subscriber.Close() })
	return subscriber
}

func initialize(t *testing.T, cfg wamqp.Config, topic string) error {
	t.Helper()
	return newSubscriber(t, cfg, watermill.NopLogger{}).SubscribeInitialize(topic)
}

func warnings(logger *watermill.CaptureLoggerAdapter) (policies []any) {
	for _, entry := range logger.Captured()[watermill.InfoLogLevel] {
		if strings.HasPrefix(entry.Msg, "Warning:") {
			policies = append(policies, entry.Fields["policy"])
		}
	}
	return policies
}

func TestBuilderAddsSideQueuesToAQueueThatHoldsMessages(t *testing.T) {
	node := testbroker.Shared(t)
	q := queue{Name: testbroker.Name(t), Declare: topology.SideQueuesOnly, Retry: retry{Delays: delays(time.Millisecond)}}
	declareByHand(t, q.Name, nil)
	node.Publish(t, "", q.Name, body("old"))

	logger := watermill.NewCaptureLogger()
	subscriber := newSubscriber(t, pubSubConfig(t, q), logger)
	must(t, subscriber.SubscribeInitialize(q.Name))
	messages, err := subscriber.Subscribe(t.Context(), q.Name)
	must(t, err)
	node.Publish(t, q.Name, "", body("bound"))
	node.Publish(t, "", q.RetryQueue(time.Millisecond), body("retried"))

	for _, want := range []string{"old", "bound", "retried"} {
		select {
		case msg := <-messages:
			if string(msg.Payload) != want {
				t.Errorf("got %q, want %q", msg.Payload, want)
			}
			msg.Ack()
		case <-time.After(testbroker.Patience):
			t.Fatalf("%q did not arrive", want)
		}
	}
	if !exists(t, q.Name+".dlq") || exists(t, q.SuspectsQueue()) {
		t.Error("want a DLQ and no suspects queue")
	}
	if got := warnings(logger); len(got) != 1 {
		t.Errorf("warned of the broker's limits %d times, want once", len(got))
	}
}

func TestBuilderWithoutAnInnerOneUsesWatermillsDefault(t *testing.T) {
	q := queue{Name: testbroker.Name(t), Declare: topology.SideQueuesOnly, Retry: noRetries}
	cfg := pubSubConfig(t)
	cfg.TopologyBuilder = topology.Builder(nil, q)
	must(t, initialize(t, cfg, q.Name))
	testbroker.Shared(t).Publish(t, q.Name, "", body("m"))
}

func TestBuilderDeclaresOurQueueAndBindsItAsWatermillAsks(t *testing.T) {
	node, name := testbroker.Shared(t), testbroker.Name(t)
	q := queue{Name: name, Retry: noRetries, Bindings: []binding{{Exchange: name + ".own", Key: "#"}}}
	logger := watermill.NewCaptureLogger()
	must(t, newSubscriber(t, pubSubConfig(t, q), logger).SubscribeInitialize(name))

	node.Publish(t, name, "", body("watermill's"))
	node.Publish(t, name+".own", "k", body("ours"))
	wantBodies(t, name, "watermill's", "ours")
	if got := node.QueueArguments(t, name)["x-queue-type"]; got != "quorum" {
		t.Errorf("type = %v, want quorum", got)
	}
	if got := warnings(logger); len(got) != 0 {
		t.Errorf("warned of limits on our own queue: %v", got)
	}

	must(t, declare(t, q))
	q.MaxLength = 1
	_ = wantConflict(t, initialize(t, pubSubConfig(t, q), name))
}

func TestBuilderExplainsAConflictWithWatermillsExchange(t *testing.T) {
	name := testbroker.Name(t)
	q := queue{Name: name, Retry: noRetries, Bindings: []binding{{Exchange: name, Key: "#"}}}
	wantText(t, wantConflict(t, initialize(t, pubSubConfig(t, q), name)), "watermill-amqp's config")
}

func TestBuilderVerifiesWithoutDeclaring(t *testing.T) {
	q := queue{Name: testbroker.Name(t), Retry: noRetries}
	verified := q
	verified.Declare = topology.VerifyOnly
	cfg := pubSubConfig(t, verified)
	cfg.Connection.AmqpURI = account(t, testbroker.Permissions{Read: ".*", Write: ".*"})

	wantMissing(t, initialize(t, cfg, q.Name), "queue")
	must(t, declare(t, q))
	wantMissing(t, initialize(t, cfg, q.Name), `exchange "`+q.Name+`"`)
	must(t, initialize(t, pubSubConfig(t, q), q.Name))
	must(t, initialize(t, cfg, q.Name))
}

func TestBuilderLeavesOtherQueuesAndPublishersAlone(t *testing.T) {
	ours, other := testbroker.Name(t), testbroker.Name(t)
	cfg := pubSubConfig(t, queue{Name: ours})
	cfg.Marshaler = wamqp.DefaultMarshaler{}
	must(t, initialize(t, cfg, other))

	publisher, err := wamqp.NewPublisher(cfg, watermill.NopLogger{})
	must(t, err)
	defer publisher.Close()
	must(t, publisher.Publish(ours, message.NewMessage("1", nil)))
	must(t, publisher.Publish(other, message.NewMessage("2", []byte("m"))))
	wantBodies(t, other, "m")
	if exists(t, other+".dlq") || exists(t, ours) {
		t.Error("a queue of ours was declared")
	}
}

func TestBuilderRefusesWhatWouldLoopOrLoseBeforeDeclaringAnything(t *testing.T) {
	name := testbroker.Name(t)
	plain := queue{Name: name}
	defaultMarshaler, noRequeue := pubSubConfig(t, plain), pubSubConfig(t, plain)
	defaultMarshaler.Marshaler = wamqp.DefaultMarshaler{}
	noRequeue.Consume.NoRequeueOnNack = true

	for want, cfg := range map[string]wamqp.Config{
		"cfg.Marshaler = millrace.Marshaler{}": defaultMarshaler,
		"NoRequeueOnNack":                      noRequeue,
		"needs Millrace's subscriber":          pubSubConfig(t, queue{Name: name, Retry: retry{Layout: topology.RetryByReject}}),
		"Name is empty":                        pubSubConfig(t, queue{}),
		"twice":                                pubSubConfig(t, plain, plain),
	} {
		wantText(t, initialize(t, cfg, name), want)
	}
	if exists(t, name) {
		t.Error("the queue was declared")
	}
}

// schemaMarshaler stands for one that refuses any body but its service's own.
type schemaMarshaler struct{ millrace.Marshaler }

func (schemaMarshaler) Unmarshal(amqp091.Delivery) (*message.Message, error) {
	return nil, errors.New("not an order")
}

func TestBuilderAcceptsAMarshalerThatRefusesTheProbeForOtherReasons(t *testing.T) {
	q := queue{Name: testbroker.Name(t), Retry: noRetries}
	cfg := pubSubConfig(t, q)
	cfg.Marshaler = schemaMarshaler{}
	must(t, initialize(t, cfg, q.Name))
}

func TestThePolicyInTheWarningLiftsTheBrokersDeliveryLimit(t *testing.T) {
	node := testbroker.Shared(t)
	q := queue{Name: testbroker.Name(t), Declare: topology.SideQueuesOnly, Retry: noRetries}
	cfg := pubSubConfig(t, q)
	cfg.Queue.Arguments = amqp091.Table{"x-queue-type": "quorum"}
	logger := watermill.NewCaptureLogger()
	must(t, newSubscriber(t, cfg, logger).SubscribeInitialize(q.Name))

	command, _ := warnings(logger)[0].(string)
	_, err := node.Ctl(strings.Fields(strings.ReplaceAll(command, "'", ""))[1:]...)
	must(t, err)
	node.Publish(t, "", q.Name, body("m"))
	ch := node.Channel(t)
	for range 25 {
		must(t, get(t, ch, q.Name).Reject(true))
	}
	wantBodies(t, q.Name, "m")
}

func TestBuilderRefusesAQueueThatIsMisnamedOrEndsWithItsProcess(t *testing.T) {
	suffixed := wamqp.GenerateQueueNameTopicNameWithSuffix("svc")
	for want, change := range map[string]func(cfg *wamqp.Config, name string) (topic string){
		"which is the topic": func(cfg *wamqp.Config, name string) string { cfg.Queue.GenerateName = suffixed; return name },
		"which is the exchange": func(cfg *wamqp.Config, name string) string {
			cfg.Queue.GenerateName, cfg.Exchange.GenerateName = suffixed, wamqp.GenerateExchangeNameConstant(name)
			return name + "-topic"
		},
		"with Queue.AutoDelete": func(cfg *wamqp.Config, name string) string { cfg.Queue.AutoDelete = true; return name },
		"or Queue.Exclusive":    func(cfg *wamqp.Config, name string) string { cfg.Queue.Exclusive = true; return name },
	} {
		q := queue{Name: testbroker.Name(t), Declare: topology.SideQueuesOnly}
		cfg := pubSubConfig(t, q)
		topic := change(&cfg, q.Name)
		if err := initialize(t, cfg, topic); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
		if _, err := testbroker.Shared(t).Channel(t).QueueDeclarePassive(q.Name+".dlq", true, false, false, false, nil); err == nil {
			t.Errorf("%s: a side queue was left", want)
		}
	}
}
