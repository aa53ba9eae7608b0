package adopt_test

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
)

func TestItSendsExactlyWhatWatermillAMQPDoes(t *testing.T) {
	s := newService(t)
	s.cfg = presets["durable topic"](s.node.URL(), s.topic)
	s.cfg.Marshaler = wamqp.DefaultMarshaler{NotPersistentDeliveryMode: true, PostprocessPublishing: func(p amqp.Publishing) amqp.Publishing {
		p.ContentType, p.Priority, p.Headers["n"] = "text/plain", 3, int64(7)
		return p
	}}
	must(t, s.subscriber().SubscribeInitialize(s.topic))
	msg := messages("a")[0]
	msg.Metadata[millrace.MetadataRoutingKey] = "elsewhere"
	delay.Message(msg, delay.For(testbroker.Patience*2))
	old, err := wamqp.NewPublisher(s.cfg, watermill.NopLogger{})
	must(t, err)
	defer old.Close()
	must(t, errors.Join(old.Publish(s.topic, msg), s.publisher().Publish(s.topic, msg)))

	got := s.node.Take(t, s.queue(), 2)
	for i := range got {
		got[i].Acknowledger, got[i].DeliveryTag, got[i].MessageCount = nil, 0, 0
	}
	if !reflect.DeepEqual(got[0], got[1]) {
		t.Errorf("they differ:\n%+v\n%+v", got[0], got[1])
	}
}

func TestNoListenerIsAnErrorOnlyIfMandatory(t *testing.T) {
	for name, preset := range presets {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.cfg = preset(s.node.URL(), s.topic)
			s.send("a")
			s.cfg.Publish.Mandatory = true
			equal(t, "unroutable", errors.Is(s.publisher().Publish(s.topic, messages("a")...), publisher.ErrUnroutable), true)
		})
	}
}

func TestAnExchangeThatHasGoneIsDeclaredAgain(t *testing.T) {
	s := newService(t)
	s.cfg = presets["transient pubsub"](s.node.URL(), "")
	pub := s.publisher()
	must(t, pub.Publish(s.topic, messages("a")...))
	must(t, s.node.Channel(t).ExchangeDelete(s.topic, false, false))
	must(t, pub.Publish(s.topic, messages("b", "c", "d")...))
}

func TestWhatTheBrokerOrTheMarshalerRefusesIsAnErrorAndCostsNoConnection(t *testing.T) {
	s := newService(t)
	s.cfg.Queue.Arguments = amqp.Table{"x-queue-type": "classic", "x-max-length": 1, "x-overflow": "reject-publish"}
	s.cfg.Marshaler = wamqp.DefaultMarshaler{PostprocessPublishing: func(p amqp.Publishing) amqp.Publishing {
		switch string(p.Body) {
		case "type":
			p.Headers["x"] = struct{}{}
		case "size":
			p.Headers["x"] = strings.Repeat("x", 200_000)
		case "expiration":
			p.Expiration = "5s"
		case "nested":
			p.Headers["x"] = amqp.Table{strings.Repeat("x", 256): ""}
		}
		return p
	}}
	must(t, s.subscriber().SubscribeInitialize(s.topic))
	pub := s.publisher()
	for _, id := range []string{"type", "size", "nested", "expiration", "fits", "full"} {
		equal(t, id+" is refused", errors.Is(pub.Publish(s.topic, messages(id)...), publisher.ErrRefused), id != "fits")
	}
	s.events.WantNone(t, millrace.EventDisconnected)
	must(t, pub.Close())
	equal(t, "after Close", pub.Publish(s.topic, messages("a")...), publisher.ErrClosed)
}

func TestBothRideOutAnOutage(t *testing.T) {
	s := newService(t)
	proxy := s.node.Proxy(t)
	s.cfg.Connection.AmqpURI = proxy.URL()
	pub, sub := s.publisher(), s.subscriber()
	s.start(succeed)
	proxy.Down()
	testbroker.Eventually(t, "both to notice", func() bool { return !pub.IsConnected() && !sub.IsConnected() })
	sent := make(chan error, 1)
	go func() { sent <- pub.Publish(s.topic, messages("a")...) }()
	proxy.Up()
	must(t, testrig.Await(t, "the confirm", sent))
	s.calls.Wait(t, 1)
	equal(t, "connected", pub.IsConnected() && sub.IsConnected(), true)
}

func TestReturnedMessagesAreConfirmedBeforeTheAckAndAFailureIsBounded(t *testing.T) {
	s := newService(t)
	s.cfg.Publish.Mandatory = true
	s.router.AddHandler("ship", s.topic, s.subscriber(), s.topic+"-out", s.publisher(), func(msg *message.Message) ([]*message.Message, error) {
		return messages("shipped-" + msg.UUID), nil
	})
	s.run()
	s.send("a")
	_, failure := s.deadLetter()
	equal(t, "failure", fmt.Sprint(failure.Attempts, failure.Category), fmt.Sprint(3, millrace.CategoryConfiguration))
	says(t, errors.New(failure.Error), "publishing the handler's output")

	must(t, s.subscriber().SubscribeInitialize(s.topic+"-out"))
	s.send("b")
	equal(t, "output", string(s.node.Take(t, s.topic+"-out", 1)[0].Body), "shipped-b")
}

func TestListenersThatComeAndGoFailNoPublish(t *testing.T) {
	s := newService(t)
	s.cfg = presets["durable pubsub"](s.node.URL(), "")
	must(t, s.subscriber().SubscribeInitialize(s.topic))
	listeners := s.replica()
	listeners.cfg.Queue.AutoDelete, listeners.cfg.Queue.GenerateName = true, func(string) string { return testbroker.Name(t) }
	sub, pub, done := listeners.subscriber(), s.publisher(), make(chan struct{})
	between := make(chan struct{}) // so that one message meets one listener's end
	go func() {
		defer close(done)
		for range 40 {
			ctx, cancel := context.WithCancel(t.Context())
			msgs, err := sub.Subscribe(ctx, s.topic)
			if cancel(); err != nil {
				t.Error(err)
				return
			}
			for msg := range msgs {
				msg.Ack()
			}
			between <- struct{}{}
		}
	}()
	failures := 0
	for !chans.IsClosed(done) {
		if pub.Publish(s.topic, messages("a")...) != nil {
			failures++
		}
		select {
		case <-between:
		default:
		}
	}
	if failures > 0 {
		t.Errorf("%d publishes failed", failures)
	}
}

func TestAFullQueueCostsTheOthersOnItsExchangeOneMoreCopyAtMost(t *testing.T) {
	s := newService(t)
	s.cfg = presets["durable pubsub"](s.node.URL(), "")
	full := s.replica()
	full.cfg.Queue.GenerateName, full.cfg.Queue.Arguments = wamqp.GenerateQueueNameTopicName, amqp.Table{"x-queue-type": "classic", "x-max-length": 0, "x-overflow": "reject-publish"}
	must(t, errors.Join(s.subscriber().SubscribeInitialize(s.topic), full.subscriber().SubscribeInitialize(s.topic)))
	pub := s.publisher()
	for range 5 {
		equal(t, "refused", errors.Is(pub.Publish(s.topic, messages("a")...), publisher.ErrRefused), true)
	}
	s.node.WaitDepth(t, s.queue(), 5+1)
}
