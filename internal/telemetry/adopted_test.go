package telemetry_test

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router/adopt"
	"github.com/millrace-go/millrace/topology"
)

// ownHeader carries a context under a name that W3C's propagator does not know.
type ownHeader struct{}

func (ownHeader) Fields() []string { return []string{"trace"} }

func (ownHeader) Inject(ctx context.Context, carrier propagation.TextMapCarrier) {
	w3c := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, w3c)
	carrier.Set("trace", w3c["traceparent"])
}

func (ownHeader) Extract(ctx context.Context, carrier propagation.TextMapCarrier) context.Context {
	return propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{"traceparent": carrier.Get("trace")})
}

// hops is a service whose handler of the first queue returns a message for the second.
type hops struct {
	*testrig.Rig
	*sdk
	router *message.Router
	cfg    wamqp.Config
	sub    message.Subscriber
	pub    message.Publisher
	stacks [2][]message.HandlerMiddleware
}

func (h *hops) queue(i int) string { return h.Queue.Name + []string{"", "-next"}[i] }

func (h *hops) withKit() {
	kit, err := adopt.New(adopt.Config{Telemetry: h.Telemetry, Logger: testrig.Quiet()})
	testrig.Must(h.T, err)
	h.T.Cleanup(func() { _ = kit.Close() })
	sub, subErr := kit.Subscriber(h.cfg, nil)
	pub, pubErr := kit.Publisher(h.cfg, nil)
	testrig.Must(h.T, errors.Join(subErr, pubErr))
	h.sub, h.pub = sub, pub
	h.router.AddMiddleware(kit.Middleware)
}

func (h *hops) withStack() {
	h.cfg.Marshaler = millrace.Marshaler{}
	sub, subErr := wamqp.NewSubscriber(h.cfg, watermill.NopLogger{})
	pub, pubErr := wamqp.NewPublisher(h.cfg, watermill.NopLogger{})
	testrig.Must(h.T, errors.Join(subErr, pubErr))
	h.T.Cleanup(func() { _, _ = sub.Close(), pub.Close() })
	h.sub, h.pub = sub, pub
	for i := range h.stacks {
		var err error
		h.stacks[i], err = middleware.Stack(middleware.Config{Queue: topology.Queue{Name: h.queue(i)}, Publisher: h.Publisher(), Telemetry: h.Telemetry})
		testrig.Must(h.T, err)
	}
}

// ownTracing is the service's middleware.
func (h *hops) ownTracing(propagator propagation.TextMapPropagator) message.HandlerMiddleware {
	return func(next message.HandlerFunc) message.HandlerFunc {
		return func(msg *message.Message) ([]*message.Message, error) {
			ctx, span := h.TracerProvider.Tracer("test").Start(propagator.Extract(msg.Context(), propagation.MapCarrier(msg.Metadata)), "own")
			defer span.End()
			msg.SetContext(ctx)
			return next(msg)
		}
	}
}

// request passes both hops, on a router that was run inside a span, and returns the spans' tree.
func (h *hops) request(spans int) string {
	h.router.AddHandler("first", h.queue(0), h.sub, h.queue(1), h.pub, func(*message.Message) ([]*message.Message, error) {
		return []*message.Message{message.NewMessage("next", nil)}, nil
	}).AddMiddleware(h.stacks[0]...)
	h.router.AddNoPublisherHandler("second", h.queue(1), h.sub, func(msg *message.Message) error {
		_, span := h.TracerProvider.Tracer("test").Start(msg.Context(), "handler")
		span.End()
		return nil
	}).AddMiddleware(h.stacks[1]...)
	ctx, _ := h.TracerProvider.Tracer("test").Start(context.Background(), "never ended")
	if h.Propagator == nil {
		ctx = context.Background() // a middleware of the service's own would take that span for its parent
	}
	go h.router.Run(ctx) //nolint:errcheck // a failure shows as a wait
	defer h.router.Close()
	testrig.Await(h.T, "the router", h.router.Running())
	testrig.Must(h.T, h.send(h.pub, h.queue(0), "order"))
	return h.tree(h.Queue.Name, spans)
}

func newHops(t *testing.T) *hops {
	rig, s := observedRig(t)
	return &hops{Rig: rig, sdk: s, router: message.NewDefaultRouter(nil), cfg: wamqp.NewDurableQueueConfig(rig.Node.URL())}
}

func TestARequestOfTwoHopsIsOneTraceBehindTheServicesOwnTracing(t *testing.T) {
	for name, c := range map[string]struct {
		adopt func(*hops)
		spans int
		want  string
	}{
		"the kit": {(*hops).withKit, 8, `
caller [internal]
  send Q [producer]
  own [internal]
    process Q [consumer 1 acked linked]
      send Q-next [producer]
      own [internal]
        process Q-next [consumer 1 acked linked]
          handler [internal]`},
		"the stack": {(*hops).withStack, 6, `
caller [internal]
  own [internal]
    process Q [consumer 1 acked]
      own [internal]
        process Q-next [consumer 1 acked]
          handler [internal]`},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHops(t)
			h.router.AddMiddleware(h.ownTracing(ownHeader{}))
			c.adopt(h)
			h.pub, _ = message.MessageTransformPublisherDecorator(func(msg *message.Message) {
				ownHeader{}.Inject(msg.Context(), propagation.MapCarrier(msg.Metadata))
			})(h.pub)
			sameTree(t, h.request(c.spans), c.want)
		})
	}
}

func TestItIsOneTraceWithoutTracingOfItsOwnAndNamesTheBroker(t *testing.T) {
	for name, adopt := range map[string]func(*hops){
		"the kit": (*hops).withKit,
		"the stack": func(h *hops) {
			h.withStack()
			h.pub, _ = publisher.Observe(h.Telemetry)(h.pub)
		},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHops(t)
			h.Propagator = ownHeader{}
			adopt(h)
			sameTree(t, h.request(6), `
caller [internal]
  send Q [producer]
    process Q [consumer 1 acked linked]
      send Q-next [producer]
        process Q-next [consumer 1 acked linked]
          handler [internal]`)
			host, _, _ := net.SplitHostPort(h.Node.Addr())
			for _, span := range h.spans.Ended() {
				knows := span.SpanKind() == trace.SpanKindConsumer || span.SpanKind() == trace.SpanKindProducer && name == "the kit"
				if span.SpanKind() != trace.SpanKindInternal && !slices.Contains(span.Attributes(), attribute.String("messaging.system", "rabbitmq")) ||
					knows && !slices.Contains(span.Attributes(), attribute.String("server.address", host)) {
					t.Errorf("%s has %v", span.Name(), span.Attributes())
				}
			}
			h.await(2, "messaging.client.consumed.messages", "rabbitmq", host)
		})
	}
}

func TestAMiddlewareThatReadsNoHeaderJoinsTheTraceUnderTheKit(t *testing.T) {
	h := newHops(t)
	h.router.AddMiddleware(h.ownTracing(propagation.NewCompositeTextMapPropagator()))
	h.withKit()
	if tree := h.request(8); strings.Count(tree, "\n") != 8 || strings.Count(tree, "\n  ") != 7 {
		t.Errorf("it is not one trace:%s", tree)
	}
	testbroker.Eventually(t, "the handler's own name", func() bool { n, _ := h.value("millrace.outcomes", "second"); return n == 1 })
}

func TestTheSystemIsNamedAfterThePubSub(t *testing.T) {
	for names, want := range map[string]string{
		"kafka.Subscriber": "kafka", "*redisstream.Publisher": "redis", "googlecloud.Subscriber": "gcp_pubsub", "amqp.Subscriber": "rabbitmq",
		"metrics.PublisherPrometheusMetricsDecorator sqs.Publisher": "aws_sqs", "main.wrapper": "watermill", "": "watermill",
	} {
		if got := telemetry.SystemOf(strings.Fields(names)...); got != want {
			t.Errorf("%s: got %s, want %s", names, got, want)
		}
	}
}

func TestAGivenSystemTakesThePlaceOfTheGuess(t *testing.T) {
	s := newSDK(t)
	s.System = "pulsar"
	observe, err := middleware.Observe(middleware.Config{Telemetry: s.Telemetry})
	testrig.Must(t, err)
	_, err = observe(message.PassthroughHandler)(message.NewMessage("a", nil))
	testrig.Must(t, err)
	s.await(1, "messaging.client.consumed.messages", "pulsar")
}
