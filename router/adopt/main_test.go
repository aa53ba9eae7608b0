package adopt_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/adopt"
	"github.com/millrace-go/millrace/topology"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

var (
	errBoom = errors.New("boom")
	must    = testrig.Must
)

// service is a Watermill program that has adopted the kit. Change its fields before using them.
type service struct {
	t         *testing.T
	node      *testbroker.Node
	topic     string
	cfg       wamqp.Config
	config    adopt.Config
	configure func(*router.Consumer) // after the attempts have been made 3, and short
	router    *message.Router
	events    testrig.Events
	calls     testrig.Log[string] // the id at each handler call

	made *adopt.Kit
}

// newService has the durable queue preset, and makes the test parallel.
func newService(t *testing.T) *service {
	t.Helper()
	t.Parallel()
	return serviceOn(t, testbroker.Shared(t), testbroker.Name(t))
}

func serviceOn(t *testing.T, node *testbroker.Node, topic string) *service {
	s := &service{t: t, node: node, topic: topic, cfg: wamqp.NewDurableQueueConfig(node.URL()), router: message.NewDefaultRouter(nil)}
	s.config = adopt.Config{Logger: testrig.Quiet(), OnEvent: s.events.Record, DrainTimeout: testbroker.Patience, Configure: func(c *router.Consumer) {
		c.Queue.Retry.Attempts, c.Queue.Retry.Delays = min(c.Queue.Retry.Attempts, 3), topology.FixedDelay(testrig.Delay)
		if s.configure != nil {
			s.configure(c)
		}
	}}
	return s
}

// replica is another process of the same service.
func (s *service) replica() *service {
	other := serviceOn(s.t, s.node, s.topic)
	other.cfg, other.configure = s.cfg, s.configure
	return other
}

func (s *service) kit() *adopt.Kit {
	s.t.Helper()
	if s.made == nil {
		kit, err := adopt.New(s.config)
		must(s.t, err)
		s.made = kit
		s.t.Cleanup(func() { _ = kit.Close() })
	}
	return s.made
}

func (s *service) subscriber() *adopt.Subscriber {
	s.t.Helper()
	sub, err := s.kit().Subscriber(s.cfg, nil)
	must(s.t, err)
	return sub
}

func (s *service) publisher() *adopt.Publisher {
	s.t.Helper()
	pub, err := s.kit().Publisher(s.cfg, nil)
	must(s.t, err)
	return pub
}

func (s *service) queue() string { return s.cfg.Queue.GenerateName(s.topic) }

func (s *service) logged(handle message.NoPublishHandlerFunc) message.NoPublishHandlerFunc {
	return func(msg *message.Message) error {
		s.calls.Add(msg.UUID)
		return handle(msg)
	}
}

// start runs the router with one more handler, named "ship".
func (s *service) start(handle message.NoPublishHandlerFunc) {
	s.t.Helper()
	s.router.AddNoPublisherHandler("ship", s.topic, s.subscriber(), s.logged(handle))
	s.run()
}

func (s *service) run() {
	s.t.Helper()
	s.router.AddMiddleware(s.kit().Middleware)
	testrig.RunWatermill(s.t, s.router)
}

func (s *service) stop() {
	s.t.Helper()
	must(s.t, s.router.Close())
	must(s.t, s.kit().Close())
}

// send publishes a message for each id, which is its body too.
func (s *service) send(ids ...string) {
	s.t.Helper()
	pub := s.publisher()
	defer pub.Close()
	must(s.t, pub.Publish(s.topic, messages(ids...)...))
}

func messages(ids ...string) (msgs []*message.Message) {
	for _, id := range ids {
		msgs = append(msgs, message.NewMessage(id, []byte(id)))
	}
	return msgs
}

// oldSubscriber is watermill-amqp's.
func (s *service) oldSubscriber() *wamqp.Subscriber {
	s.t.Helper()
	sub, err := wamqp.NewSubscriber(s.cfg, watermill.NopLogger{})
	must(s.t, err)
	s.t.Cleanup(func() { _ = sub.Close() })
	return sub
}

func (s *service) deadLetter() (*message.Message, millrace.Failure) {
	s.t.Helper()
	return parked(s.node.Take(s.t, s.queue()+".dlq", 1)[0])
}

func parked(d amqp.Delivery) (*message.Message, millrace.Failure) {
	msg, _ := millrace.Marshaler{}.Unmarshal(d)
	failure, _ := millrace.FailureOf(msg)
	return msg, failure
}

// exists lists those of the suffixes after which the broker has a queue, behind the work queue's name.
func (s *service) exists() (found []string) {
	for _, suffix := range []string{"", ".dlq", ".notes", ".suspects", ".retry.50ms"} {
		var refusal *amqp.Error
		if _, err := s.node.Channel(s.t).QueueDeclarePassive(s.queue()+suffix, true, false, false, false, nil); !errors.As(err, &refusal) || refusal.Code != amqp.NotFound {
			found = append(found, "Q"+suffix)
		}
	}
	return found
}

// flaky fails "bad..." always, and "flaky..." at its first attempt.
func flaky(msg *message.Message) error {
	if strings.HasPrefix(msg.UUID, "bad") || strings.HasPrefix(msg.UUID, "flaky") && middleware.Attempt(msg) == 1 {
		return errBoom
	}
	return nil
}

func succeed(*message.Message) error { return nil }

func receive(t *testing.T, sub message.Subscriber, topic string) <-chan *message.Message {
	t.Helper()
	msgs, err := sub.Subscribe(t.Context(), topic)
	must(t, err)
	return msgs
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func same[T comparable](t *testing.T, what string, got []T, want ...T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func says(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got %v, want an error with %q", err, part)
	}
}

const moment = 300 * time.Millisecond
