package adopt_test

import (
	"bytes"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
)

// sealing keeps the UUID in the body, as an envelope or a cipher would.
type sealing struct{}

func (sealing) Marshal(msg *message.Message) (amqp.Publishing, error) {
	return amqp.Publishing{Body: append([]byte("sealed:"+msg.UUID+":"), msg.Payload...), Headers: amqp.Table{"version": int32(2)}}, nil
}

func (sealing) Unmarshal(d amqp.Delivery) (*message.Message, error) {
	parts := bytes.SplitN(d.Body, []byte(":"), 3)
	if d.Headers["version"] != int32(2) {
		return nil, errors.New("unknown version")
	}
	return message.NewMessage(string(parts[1]), parts[2]), nil
}

func TestAnyMarshalerReadsItsRetriesAndItsDeadLetters(t *testing.T) {
	for name, marshaler := range map[string]wamqp.Marshaler{
		"correlating": wamqp.CorrelatingMarshaler{}, "own header": wamqp.DefaultMarshaler{MessageUUIDHeaderKey: "id"}, "sealing": sealing{}, "Millrace's": millrace.Marshaler{},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.cfg.Marshaler, s.configure = marshaler, parallel
			s.start(flaky)
			s.send("bad")
			d := s.node.Take(t, s.topic+".dlq", 1)[0]
			same(t, "calls", s.calls.All(), "bad", "bad", "bad")
			equal(t, "id in the event", s.events.Wait(t, millrace.EventParked, 1)[0].MessageID, "bad")
			delete(d.Headers, "x-delivery-count") // RabbitMQ 3.10's, of the dead-letter queue
			msg, err := marshaler.Unmarshal(d)
			must(t, err)
			equal(t, "dead letter", msg.UUID+" "+string(msg.Payload), "bad bad")
		})
	}
}

func TestWhatTheMarshalerCannotReadIsParkedAsItCame(t *testing.T) {
	s := newService(t)
	s.cfg.Marshaler = sealing{}
	s.start(succeed)
	s.node.Publish(t, "", s.topic, amqp.Publishing{Body: []byte("refused")}, amqp.Publishing{Body: []byte("panics"), Headers: amqp.Table{"version": int32(2)}})
	for _, body := range []string{"refused", "panics"} {
		msg, failure := s.deadLetter()
		equal(t, "dead letter", string(msg.Payload)+" "+string(failure.Reason), body+" malformed")
		equal(t, "attempts", failure.Attempts, 1)
	}
	equal(t, "calls", s.calls.Len(), 0)
}

func TestHeadersThatWatermillAMQPLoopsOnAreReadAsText(t *testing.T) {
	s := newService(t)
	s.start(func(msg *message.Message) error { s.calls.Add(msg.Metadata["n"]); return nil })
	s.node.Publish(t, "", s.topic, amqp.Publishing{Headers: amqp.Table{"n": int32(7)}})
	same(t, "calls", s.calls.Wait(t, 2), "", "7")
}

// builder declares a queue that the config does not describe.
type builder struct {
	wamqp.DefaultTopologyBuilder
	change func(*wamqp.Config)
	err    error
}

func (b *builder) BuildTopology(channel *amqp.Channel, params wamqp.BuildTopologyParams, cfg wamqp.Config, logger watermill.LoggerAdapter) error {
	b.change(&cfg)
	return errors.Join(b.err, b.DefaultTopologyBuilder.BuildTopology(channel, params, cfg, logger))
}

func TestABuilderAndItsArgumentsAreKeptAndRunAgainAfterADeletion(t *testing.T) {
	s := newService(t)
	s.cfg = presets["durable pubsub"](s.node.URL(), "")
	s.cfg.Exchange.Type, s.cfg.QueueBind.Arguments = "headers", amqp.Table{"x-match": "all", "wanted": "yes"}
	s.cfg.TopologyBuilder = &builder{change: func(c *wamqp.Config) { c.Queue.Arguments = amqp.Table{"x-queue-type": "classic", "x-max-priority": 3} }}
	s.start(succeed)
	same(t, "queues", s.exists(), "Q", "Q.dlq")
	_, err := s.node.Channel(t).QueueDelete(s.queue(), false, false, false)
	must(t, err)
	s.events.Wait(t, millrace.EventRecovered, 1)
	msgs := messages("unwanted", "wanted")
	msgs[1].Metadata["wanted"] = "yes"
	must(t, s.publisher().Publish(s.topic, msgs...))
	same(t, "calls", s.calls.Wait(t, 1), "wanted")
	equal(t, "has its argument", s.node.QueueArguments(t, s.queue())["x-max-priority"] != nil, true)
}

func TestARefusalFailsSubscribeAtOnce(t *testing.T) {
	s := newService(t)
	_, err := s.node.Channel(t).QueueDeclare(s.topic+".dlq", true, false, false, false, nil)
	must(t, err)
	_, err = s.subscriber().Subscribe(t.Context(), s.topic) // with no router it is not needed yet
	must(t, err)
	s.configure = parallel
	_, err = s.subscriber().Subscribe(t.Context(), s.topic)
	says(t, err, "c.Queue.DeadLetter.Queue")

	s.cfg.Queue.Durable, s.cfg.Queue.NoWait = false, true
	_, err = s.subscriber().Subscribe(t.Context(), s.topic)
	says(t, err, "inequivalent arg 'durable'")
	s.cfg.TopologyBuilder = &builder{change: func(*wamqp.Config) { panic("oops") }}
	_, err = s.subscriber().Subscribe(t.Context(), s.topic)
	says(t, err, "TopologyBuilder panicked: oops")
}

func TestAQueueThatEndsWithItsProcessLeavesNothingBehind(t *testing.T) {
	autoDelete, exclusive := func(c *wamqp.Config) { c.Queue.AutoDelete = true }, func(c *wamqp.Config) { c.Queue.Exclusive = true }
	for name, change := range map[string]func(*service){
		"auto-delete":              func(s *service) { autoDelete(&s.cfg) },
		"exclusive":                func(s *service) { exclusive(&s.cfg) },
		"auto-delete by a builder": func(s *service) { s.cfg.TopologyBuilder = &builder{change: autoDelete} },
		"exclusive by a builder":   func(s *service) { s.cfg.TopologyBuilder = &builder{change: exclusive} },
		"with workers":             func(s *service) { s.cfg.Queue.AutoDelete, s.configure = true, parallel },
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			change(s)
			s.start(flaky)
			s.send("bad")
			equal(t, "attempts", s.events.Wait(t, millrace.EventDropped, 1)[0].Attempt, 3)
			s.stop()
			testbroker.Eventually(t, "no queue to be left", func() bool { return len(s.exists()) == 0 })
		})
	}
}

func TestAQueueThatMayEndGetsADeadLetterQueueOnlyWithADeadLetter(t *testing.T) {
	s := newService(t)
	s.cfg.Queue.Arguments = amqp.Table{"x-expires": 600_000}
	s.start(flaky)
	same(t, "queues", s.exists(), "Q")
	s.send("bad")
	s.deadLetter()
}

func TestNoRequeueOnNackStillLeadsToTheServicesOwnDeadLetters(t *testing.T) {
	for name, visible := range map[string]bool{"by an argument": true, "by a builder or policy": false} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			own := s.topic + ".failed"
			_, err := s.node.Channel(t).QueueDeclare(own, true, false, false, false, nil)
			must(t, err)
			route := func(c *wamqp.Config) {
				c.Queue.Arguments = amqp.Table{"x-dead-letter-exchange": "", "x-dead-letter-routing-key": own}
			}
			if s.cfg.Consume.NoRequeueOnNack = true; visible {
				route(&s.cfg)
			} else {
				s.cfg.TopologyBuilder = &builder{change: route}
			}
			s.start(flaky)
			s.send("bad", "a")
			equal(t, "their dead letter", string(s.node.Take(t, own, 1)[0].Body), "bad")
			same(t, "calls", s.calls.Wait(t, 2), "bad", "a")
			if visible {
				same(t, "queues", s.exists(), "Q")
			} else {
				s.deadLetter()
			}
		})
	}
}

func TestOnlyOneReplicaConsumesWhereTheConfigSaysSo(t *testing.T) {
	for name, change := range map[string]func(*wamqp.Config){
		"an exclusive consumer": func(c *wamqp.Config) {
			c.Consume.Exclusive, c.Consume.Consumer, c.Queue.Arguments = true, "tag", amqp.Table{"x-queue-type": "classic"}
		},
		"a single active consumer": func(c *wamqp.Config) { c.Queue.Arguments = amqp.Table{"x-single-active-consumer": true} },
		"the same by a builder": func(c *wamqp.Config) {
			c.TopologyBuilder = &builder{change: func(c *wamqp.Config) { c.Queue.Arguments = amqp.Table{"x-single-active-consumer": true} }}
		},
	} {
		t.Run(name, func(t *testing.T) {
			first := newService(t)
			change(&first.cfg)
			gate, second := testrig.NewGate(t), first.replica()
			first.start(gate.Handle)
			second.start(succeed)
			equal(t, "the standby's state", second.kit().Status().Consumers[0].State, millrace.Consuming)
			second.send("a", "b")
			gate.Started.Wait(t, 1)
			go first.router.Close()
			testbroker.Throughout(t, 5*moment, func() { equal(t, "calls beside a running one", second.calls.Len(), 0) })
			gate.Open()
			same(t, "calls", second.calls.Wait(t, 1), "b")
		})
	}
}

func TestConnectionSettingsAreHonouredAndShared(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithTLS())
	s := serviceOn(t, node, "orders")
	node.AddVhost(t, "shop")
	var dials atomic.Int32
	s.cfg.Connection = wamqp.ConnectionConfig{AmqpURI: strings.Replace(node.TLS(t).URL, "guest:guest", "nobody:wrong", 1), AmqpConfig: &amqp.Config{
		TLSClientConfig: node.TLS(t).Config(), Vhost: "shop", Properties: amqp.Table{"connection_name": "mine"},
		SASL: []amqp.Authentication{&amqp.PlainAuth{Username: "guest", Password: "guest"}},
		Dial: func(network, address string) (net.Conn, error) {
			dials.Add(1)
			return amqp.DefaultDial(testbroker.Patience)(network, address)
		},
	}}
	s.router.AddNoPublisherHandler("other", "other", s.subscriber(), succeed)
	s.start(succeed)
	s.send("a")
	s.calls.Wait(t, 1)
	same(t, "connections", node.Connections(t), "mine", "mine")
	node.CloseConnections(t)
	s.events.Wait(t, millrace.EventRecovered, 2)
	s.send("b")
	s.calls.Wait(t, 2)
	equal(t, "dials", dials.Load(), 4)
	same(t, "queues in the URL's vhost", s.exists())

	s.cfg.Connection.TLSConfig = &tls.Config{}
	_, err := s.kit().Publisher(s.cfg, nil)
	says(t, err, "are both set")
	s.cfg.Connection = wamqp.ConnectionConfig{AmqpURI: node.TLS(t).URL, TLSConfig: node.TLS(t).Config()}
	must(t, s.publisher().Close())
	testbroker.Eventually(t, "its own connection to close", func() bool { return slices.Equal(node.Connections(t), []string{"mine", "mine"}) })
}

func TestLikeWatermillAMQPsTheConstructorsFailWithoutABroker(t *testing.T) {
	s := newService(t)
	proxy := s.node.Proxy(t)
	proxy.Down()
	for url, want := range map[string]string{proxy.URL(): proxy.Addr(), s.node.URLFor("guest", "wrong", "/"): "refused"} {
		s.cfg.Connection.AmqpURI = url
		_, err := s.kit().Subscriber(s.cfg, nil)
		says(t, err, want)
		_, err = s.kit().Publisher(s.cfg, nil)
		says(t, err, want)
	}
	equal(t, "status", s.kit().Status().Running, false)
}

func TestHandlersThatShareAQueueStillPassAMessageOnByFailing(t *testing.T) {
	s := newService(t)
	s.cfg = presets["durable topic"](s.node.URL(), s.topic)
	var done testrig.Log[string]
	for _, topic := range []string{"paid", "sent"} {
		s.router.AddNoPublisherHandler(topic, topic, s.subscriber(), func(msg *message.Message) error {
			if !strings.HasPrefix(msg.UUID, topic) {
				return errBoom
			}
			done.Add(msg.UUID)
			return nil
		})
	}
	s.run()
	must(t, s.publisher().Publish("paid", messages(append(testrig.Numbers("paid", 6), "bad")...)...))
	msg, failure := s.deadLetter()
	equal(t, "dead letter", msg.UUID+" "+failure.Handler, "bad paid")
	done.Wait(t, 6)
}

func TestTheDefaultDelaysLeaveMessagesWithATTLTheirTime(t *testing.T) {
	s := newService(t)
	s.config.Configure, s.cfg.Queue.Arguments = nil, amqp.Table{"x-message-ttl": 10_000}
	s.start(flaky)
	s.send("bad", "a")
	same(t, "calls", s.calls.Wait(t, 5), "bad", "bad", "bad", "bad", "a")
}

// tagReader notes the consumer tag of each delivery.
type tagReader struct {
	wamqp.DefaultMarshaler
	tags *testrig.Log[string]
}

func (m tagReader) Unmarshal(d amqp.Delivery) (*message.Message, error) {
	m.tags.Add(d.ConsumerTag)
	return m.DefaultMarshaler.Unmarshal(d)
}

func TestTheConsumersTagAndArgumentsReachTheBroker(t *testing.T) {
	ordinary := newService(t)
	preferred := ordinary.replica()
	var tags testrig.Log[string]
	preferred.cfg.Marshaler = tagReader{tags: &tags}
	preferred.cfg.Consume.Consumer, preferred.cfg.Consume.Arguments = "preferred", amqp.Table{"x-priority": 10}
	preferred.cfg.Consume.Qos.PrefetchCount = 10
	ordinary.start(succeed)
	preferred.start(succeed)
	ordinary.send("a", "b", "c", "d")
	same(t, "the preferred replica's calls", preferred.calls.Wait(t, 4), "a", "b", "c", "d")
	equal(t, "tag", tags.Wait(t, 1)[0], "preferred")
}

func TestTheBacklogOfAQueueThatEndsWithItsProcessIsInTheStatus(t *testing.T) {
	s := newService(t)
	s.cfg.Queue.Exclusive, s.cfg.Consume.Qos.PrefetchCount = true, 1
	s.start(func(*message.Message) error {
		<-t.Context().Done()
		return nil
	})
	s.send(testrig.Numbers("", 100)...)
	testbroker.Eventually(t, "its depth", func() bool {
		depths := s.kit().Status().Consumers[0].Depths
		return len(depths) == 1 && depths[0].Messages > 0
	})
}
