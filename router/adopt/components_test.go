package adopt_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/components/cqrs"
	"github.com/ThreeDotsLabs/watermill/components/fanin"
	"github.com/ThreeDotsLabs/watermill/components/forwarder"
	"github.com/ThreeDotsLabs/watermill/components/requestreply"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
)

type refund struct {
	ID    string
	Cents []int `json:"amounts"`
	At    time.Time
	Scan  []byte
}

// group runs one handler group on the service's topic.
func (s *service) group(marshaler cqrs.CommandEventMarshaler, handler cqrs.GroupEventHandler) {
	s.t.Helper()
	p, err := cqrs.NewEventGroupProcessorWithConfig(s.router, cqrs.EventGroupProcessorConfig{
		GenerateSubscribeTopic: func(cqrs.EventGroupProcessorGenerateSubscribeTopicParams) (string, error) { return s.topic, nil },
		SubscriberConstructor: func(cqrs.EventGroupProcessorSubscriberConstructorParams) (message.Subscriber, error) {
			return s.kit().Subscriber(s.cfg, nil)
		},
		Marshaler: marshaler,
	})
	must(s.t, err)
	must(s.t, p.AddHandlersGroup("books", handler))
	s.run()
}

// wantParked sends a body under an event's name.
func (s *service) wantParked(name, body string, reason millrace.Reason, attempts int) {
	s.t.Helper()
	msg := message.NewMessage("id", []byte(body))
	msg.Metadata["name"] = name
	must(s.t, s.publisher().Publish(s.topic, msg))
	_, failure := s.deadLetter()
	equal(s.t, fmt.Sprintf("%q (%s)", body, failure.Error), fmt.Sprint(failure.Reason, failure.Attempts, failure.Handler), fmt.Sprint(reason, attempts, "books"))
}

func TestUndecodableJSONIsParkedAtOnceButNotAHandlersOwnDecodingError(t *testing.T) {
	s, m := newService(t), cqrs.JSONMarshaler{}
	s.group(m, cqrs.NewGroupEventHandler(func(_ context.Context, e *refund) error {
		if e.ID == "protobuf" {
			return proto.Unmarshal([]byte{0xff}, &wrapperspb.StringValue{})
		}
		return json.Unmarshal([]byte(e.ID), new(struct{ Status, ID int }))
	}))
	for _, body := range []string{``, `{"ID":`, `[]`, `{"id":7}`, `{"amounts":[1,"2"]}`, `{"amounts":[1.5]}`, `{"At":"today"}`, `{"At":5}`, `{"Scan":"?"}`, `{ "At":null, "ID" : {"a":1}}`, `{"ID":true}`} {
		s.wantParked(m.Name(refund{}), body, millrace.ReasonMalformed, 1)
	}
	for _, body := range []string{`{"ID":"<html>"}`, `{"ID":"{\"Status\":\"busy\"}"}`, `{"ID":"[]"}`, `{"ID":"{\"ID\":\"x\"}"}`, `{"ID":"protobuf"}`} {
		s.wantParked(m.Name(refund{}), body, millrace.ReasonExhausted, 3)
	}
}

func TestUndecodableProtobufIsParkedAtOnceButNotAHandlersOwnDecodingError(t *testing.T) {
	for name, m := range map[string]cqrs.CommandEventMarshaler{"google": cqrs.ProtoMarshaler{}, "gogo": cqrs.ProtobufMarshaler{}} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.group(m, cqrs.NewGroupEventHandler(func(_ context.Context, e *wrapperspb.StringValue) error { return proto.Unmarshal([]byte{0xff}, e) }))
			name := m.Name(&wrapperspb.StringValue{})
			s.wantParked(name, "\xff\xff", millrace.ReasonMalformed, 1)
			s.wantParked(name, "\x0a\x01\xff", millrace.ReasonMalformed, 1) // a string that is not UTF-8
			s.wantParked(name, "\x0a\x01a", millrace.ReasonExhausted, 3)
		})
	}
}

// silentReplies does not say in the metadata whether a reply is an error.
type silentReplies struct {
	requestreply.BackendPubsubJSONMarshaler[int]
}

func (m silentReplies) MarshalReply(p requestreply.BackendOnCommandProcessedParams[int]) (*message.Message, error) {
	msg, err := m.BackendPubsubJSONMarshaler.MarshalReply(p)
	delete(msg.Metadata, requestreply.HasErrorMetadataKey)
	return msg, err
}

func (m silentReplies) UnmarshalReply(msg *message.Message) (requestreply.Reply[int], error) {
	if msg.Metadata[requestreply.ErrorMetadataKey] != "" {
		msg.Metadata[requestreply.HasErrorMetadataKey] = "1"
	}
	return m.BackendPubsubJSONMarshaler.UnmarshalReply(msg)
}

func TestACallerGetsTheFinalOutcomeAndItsQueuesGo(t *testing.T) {
	usual := requestreply.BackendPubsubJSONMarshaler[int]{}
	for name, c := range map[string]struct {
		configure  func(*router.Consumer)
		marshaler  requestreply.BackendPubsubMarshaler[int]
		ackErrors  bool
		flaky, bad string
	}{
		"in place":           {nil, usual, false, "2 <nil>", "3 boom"},
		"with retry queues":  {parallel, usual, false, "2 <nil>", "3 boom"},
		"with own marshaler": {nil, silentReplies{}, false, "2 <nil>", "3 boom"},
		"with errors acked":  {nil, usual, true, "1 boom", "1 boom"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.configure = c.configure
			replies := s.replica()
			replies.cfg = wamqp.NewNonDurablePubSubConfig(s.node.URL(), wamqp.GenerateQueueNameTopicName)
			replies.cfg.Queue.AutoDelete, replies.cfg.Exchange.AutoDeleted = true, true
			replyPub, err := s.kit().Publisher(replies.cfg, nil)
			must(t, err)
			backend, err := requestreply.NewPubSubBackend(requestreply.PubSubBackendConfig{
				Publisher: replyPub, AckCommandErrors: c.ackErrors,
				SubscriberConstructor: func(requestreply.PubSubBackendSubscribeParams) (message.Subscriber, error) {
					return s.kit().Subscriber(replies.cfg, nil)
				},
				GeneratePublishTopic: func(p requestreply.PubSubBackendPublishParams) (string, error) { return string(p.OperationID), nil },
				GenerateSubscribeTopic: func(p requestreply.PubSubBackendSubscribeParams) (string, error) {
					replies.topic = string(p.OperationID)
					return replies.topic, nil
				},
			}, c.marshaler)
			must(t, err)
			bus := s.commands(requestreply.NewCommandHandlerWithResult("refund", backend, func(ctx context.Context, _ *refund) (int, error) {
				msg := cqrs.OriginalMessageFromCtx(ctx)
				var r refund
				must(t, json.Unmarshal(msg.Payload, &r))
				if attempt := middleware.Attempt(msg); r.ID == "bad" || attempt == 1 {
					return attempt, errBoom
				}
				return middleware.Attempt(msg), nil
			}))
			for id, want := range map[string]string{"flaky": c.flaky, "bad": c.bad} {
				answers, cancel, err := requestreply.SendWithReplies[int](t.Context(), bus, backend, &refund{ID: id})
				must(t, err)
				reply := testrig.Await(t, "the reply", answers)
				equal(t, "reply", fmt.Sprint(reply.HandlerResult, reply.Error), want)
				equal(t, "consumers in the status", len(s.kit().Status().Consumers), 1)
				cancel()
				testbroker.Eventually(t, "the reply queue to go", func() bool { return len(replies.exists()) == 0 })
			}
		})
	}
}

// commands runs a command handler on the service's topic, and returns the bus to it.
func (s *service) commands(handler cqrs.CommandHandler) *cqrs.CommandBus {
	s.t.Helper()
	p, err := cqrs.NewCommandProcessorWithConfig(s.router, cqrs.CommandProcessorConfig{
		GenerateSubscribeTopic: func(cqrs.CommandProcessorGenerateSubscribeTopicParams) (string, error) { return s.topic, nil },
		SubscriberConstructor: func(cqrs.CommandProcessorSubscriberConstructorParams) (message.Subscriber, error) {
			return s.kit().Subscriber(s.cfg, nil)
		},
		Marshaler: cqrs.JSONMarshaler{},
	})
	must(s.t, err)
	must(s.t, p.AddHandlers(handler))
	s.run()
	bus, err := cqrs.NewCommandBusWithConfig(s.publisher(), cqrs.CommandBusConfig{
		GeneratePublishTopic: func(cqrs.CommandBusGeneratePublishTopicParams) (string, error) { return s.topic, nil },
		Marshaler:            cqrs.JSONMarshaler{},
	})
	must(s.t, err)
	return bus
}

func TestTheForwarderForwardsAndParksWhatItCannot(t *testing.T) {
	s := newService(t)
	s.cfg.Publish.Mandatory = true
	must(t, s.subscriber().SubscribeInitialize(s.topic+"-out"))
	f, err := forwarder.NewForwarder(s.subscriber(), s.publisher(), watermill.NopLogger{}, forwarder.Config{
		ForwarderTopic: s.topic, Middlewares: []message.HandlerMiddleware{s.kit().Middleware},
	})
	must(t, err)
	testrig.RunWatermill(t, f)
	pub := forwarder.NewPublisher(s.publisher(), forwarder.PublisherConfig{ForwarderTopic: s.topic})
	must(t, errors.Join(pub.Publish(s.topic+"-nowhere", messages("lost")...), pub.Publish(s.topic+"-out", messages("a")...)))
	equal(t, "forwarded", string(s.node.Take(t, s.topic+"-out", 1)[0].Body), "a")
	_, failure := s.deadLetter()
	says(t, errors.New(failure.Error), "unroutable")
}

func TestFanInWorksThoughItsRouterTakesNoMiddleware(t *testing.T) {
	s := newService(t)
	s.cfg.Publish.Mandatory = true
	f, err := fanin.NewFanIn(s.subscriber(), s.publisher(), fanin.Config{SourceTopics: []string{s.topic, s.topic + "-2"}, TargetTopic: s.topic + "-out"}, nil)
	must(t, err)
	testrig.RunWatermill(t, f)
	s.send("early")
	_, failure := s.deadLetter()
	equal(t, "attempts without a target", failure.Attempts, 3)

	out := receive(t, s.subscriber(), s.topic+"-out")
	for _, topic := range []string{s.topic, s.topic + "-2"} {
		must(t, s.publisher().Publish(topic, messages(topic)...))
		msg := testrig.Await(t, "the message", out)
		equal(t, "message", fmt.Sprint(msg.UUID, msg.Metadata), topic+"map[]")
		msg.Ack()
	}
}

func TestCqrsGetsACompressedEventThroughDecompress(t *testing.T) {
	s, m := newService(t), cqrs.JSONMarshaler{}
	var got testrig.Log[string]
	s.router.AddMiddleware(middleware.Decompress)
	s.group(m, cqrs.NewGroupEventHandler(func(_ context.Context, e *refund) error {
		got.Add(e.ID)
		return nil
	}))
	for _, body := range []string{`{"ID":"7"}`, `{"ID":`} {
		s.node.Publish(t, "", s.queue(), amqp.Publishing{
			Headers: amqp.Table{"name": m.Name(refund{})}, ContentEncoding: "gzip", Body: testrig.Compress("gzip", body),
		})
	}
	same(t, "handled", got.Wait(t, 1), "7")
	if _, failure := s.deadLetter(); failure.Reason != millrace.ReasonMalformed || failure.Attempts != 1 {
		t.Errorf("%+v", failure)
	}
}
