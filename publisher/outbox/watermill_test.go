package outbox_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/components/cqrs"
	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
)

// subscribe uses plain watermill-amqp.
func (w world) subscribe(cfg wamqp.Config, topic string) <-chan *message.Message {
	w.t.Helper()
	sub, err := wamqp.NewSubscriber(cfg, watermill.NopLogger{})
	must(w.t, err)
	w.t.Cleanup(func() { _ = sub.Close() })
	must(w.t, sub.SubscribeInitialize(topic))
	msgs, err := sub.Subscribe(w.t.Context(), topic)
	must(w.t, err)
	return msgs
}

func postprocessing(change func(*amqp.Publishing)) wamqp.Marshaler {
	return wamqp.DefaultMarshaler{PostprocessPublishing: func(p amqp.Publishing) amqp.Publishing { change(&p); return p }}
}

// unusual sets every property, and headers that Millrace's marshaler would treat otherwise.
var unusual = postprocessing(func(p *amqp.Publishing) {
	p.ContentType, p.CorrelationId, p.ReplyTo, p.MessageId, p.Type, p.AppId = "application/json", "c", "r", "m", "t", "a"
	p.Priority, p.Expiration, p.Timestamp, p.Body = 3, "600000", time.Unix(1e9, 0), append([]byte("wrapped "), p.Body...)
	p.Headers["int"], p.Headers["none"], p.Headers["at"] = 7, nil, time.Unix(1e9, 5).In(time.FixedZone("", 3600))
	p.Headers["table"], p.Headers[wamqp.DefaultMessageUUIDHeaderKey] = amqp.Table{"list": []any{1.5, []byte{0xff}}}, "another"
})

// compareWithPublisher wants one message to arrive the same from the outbox and from cfg's publisher.
func (w world) compareWithPublisher(cfg wamqp.Config) {
	w.t.Helper()
	msg := message.NewMessage("id", []byte(strings.Repeat("body ", 1000)))
	msg.Metadata = message.Metadata{"tenant": "\x00\xff", millrace.MetadataRoutingKey: "elsewhere", millrace.MetadataType: "only a header"}
	delay.Message(msg, delay.For(time.Hour))
	direct, err := wamqp.NewPublisher(cfg, watermill.NopLogger{})
	must(w.t, err)
	defer direct.Close()
	must(w.t, errors.Join(direct.Publish(w.Queue.Name, msg), w.with(outbox.Config{Watermill: &cfg}).store(w.t.Context(), w.Queue.Name, msg)))
	got := w.Node.Take(w.t, w.Queue.Name, 2)
	for i := range got {
		got[i].Acknowledger, got[i].DeliveryTag, got[i].MessageCount = nil, 0, 0
	}
	if !reflect.DeepEqual(got[0], got[1]) {
		got[0].Body, got[1].Body = got[0].Body[:10], got[1].Body[:10]
		w.t.Errorf("with %#v they differ:\n%+v\n%+v", cfg.Marshaler, got[0], got[1])
	}
}

func TestAMessageArrivesAsFromTheConfigsPublisher(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	pub, err := publisher.New(publisher.Config{Connection: w.Config.Connection, Logger: testrig.Quiet(), Compression: publisher.Compression{Encoding: "gzip"}})
	must(t, err)
	t.Cleanup(func() { _ = pub.Close() })
	w.relay(pub)
	for _, marshaler := range []wamqp.Marshaler{
		wamqp.DefaultMarshaler{},
		wamqp.DefaultMarshaler{MessageUUIDHeaderKey: "uuid", NotPersistentDeliveryMode: true},
		wamqp.CorrelatingMarshaler{},
		unusual,
		postprocessing(func(p *amqp.Publishing) { p.Headers, p.ContentEncoding = amqp.Table{"only": "this"}, "br" }),
	} {
		cfg := wamqp.NewDurableQueueConfig(w.Node.URL())
		cfg.Marshaler = marshaler
		w.compareWithPublisher(cfg)
	}
}

func TestAnEventBusReachesEverySubscriberOfAPreset(t *testing.T) {
	type OrderPlaced struct{ ID int }
	for name, configs := range map[string]func(url, name string) []wamqp.Config{
		"queue": func(url, _ string) []wamqp.Config { return []wamqp.Config{wamqp.NewDurableQueueConfig(url)} },
		"pubsub": func(url, _ string) []wamqp.Config {
			return []wamqp.Config{
				wamqp.NewDurablePubSubConfig(url, wamqp.GenerateQueueNameTopicName),
				wamqp.NewDurablePubSubConfig(url, wamqp.GenerateQueueNameTopicNameWithSuffix("mail")),
			}
		},
		"topic": func(url, name string) []wamqp.Config {
			return []wamqp.Config{wamqp.NewDurableTopicConfig(url, name+".x", name+".a"), wamqp.NewDurableTopicConfig(url, name+".x", name+".b")}
		},
	} {
		t.Run(name, func(t *testing.T) {
			w, topic := newWorld(t, outbox.Config{}), testbroker.Name(t)
			var subscribers []<-chan *message.Message
			for _, cfg := range configs(w.Node.URL(), topic) {
				cfg.Marshaler = wamqp.CorrelatingMarshaler{}
				subscribers = append(subscribers, w.subscribe(cfg, topic))
				w = w.with(outbox.Config{Watermill: &cfg})
			}
			w.relay(w.Publisher())
			marshaler := cqrs.JSONMarshaler{NewUUID: func() string { return "id" }}
			must(t, pgx.BeginFunc(t.Context(), w.pool, func(tx pgx.Tx) error {
				bus, err := cqrs.NewEventBusWithConfig(w.Bind(tx).WithOrderKey("order-7"), cqrs.EventBusConfig{
					Marshaler: marshaler, GeneratePublishTopic: func(cqrs.GenerateEventPublishTopicParams) (string, error) { return topic, nil },
				})
				must(t, err)
				return errors.Join(bus.Publish(t.Context(), OrderPlaced{7}),
					outbox.Enqueue(t.Context(), w.Bind(tx), w.Queue.Name, publisher.Job[int]{Type: "t", ID: "job"}))
			}))
			for _, msgs := range subscribers {
				msg := testrig.Await(t, "the event", msgs)
				msg.Ack()
				if msg.UUID != "id" || string(msg.Payload) != `{"ID":7}` || marshaler.NameFromMessage(msg) != marshaler.Name(OrderPlaced{}) || millrace.OrderKey(msg) != "order-7" {
					t.Errorf("got %q, %s, %v", msg.UUID, msg.Payload, msg.Metadata)
				}
			}
			if job := w.Node.Take(t, w.Queue.Name, 1)[0]; job.MessageId != "job" || job.CorrelationId != "" {
				t.Errorf("the config changed a job: %+v", job)
			}
		})
	}
}

type ownBuilder struct{ wamqp.DefaultTopologyBuilder }

func (*ownBuilder) ExchangeDeclare(channel *amqp.Channel, name string, _ wamqp.Config) error {
	return channel.ExchangeDeclare(name, "fanout", true, true, false, false, nil)
}

func (b *ownBuilder) BuildTopology(channel *amqp.Channel, params wamqp.BuildTopologyParams, cfg wamqp.Config, logger watermill.LoggerAdapter) error {
	cfg.Exchange.AutoDeleted = true
	return b.DefaultTopologyBuilder.BuildTopology(channel, params, cfg, logger)
}

func TestTheRelayNeverDeclaresAnExchangeThatASubscriberWouldFailOn(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*wamqp.Config)
		waits  bool
	}{
		"durable":     {func(*wamqp.Config) {}, false},
		"mandatory":   {func(cfg *wamqp.Config) { cfg.Publish.Mandatory = true }, true},
		"not durable": {func(cfg *wamqp.Config) { cfg.Exchange.Durable = false }, true},
		"auto-delete": {func(cfg *wamqp.Config) { cfg.Exchange.AutoDeleted = true }, true},
		"arguments":   {func(cfg *wamqp.Config) { cfg.Exchange.Arguments = amqp.Table{"alternate-exchange": "amq.fanout"} }, true},
		"own builder": {func(cfg *wamqp.Config) { cfg.TopologyBuilder = &ownBuilder{} }, true},
	} {
		t.Run(name, func(t *testing.T) {
			w, topic := newWorld(t, outbox.Config{}), testbroker.Name(t)
			cfg := wamqp.NewDurablePubSubConfig(w.Node.URL(), wamqp.GenerateQueueNameTopicName)
			c.change(&cfg)
			w = w.with(outbox.Config{Watermill: &cfg})
			must(t, w.store(t.Context(), topic, numbered(1)...))
			w.relay(w.Publisher())
			if c.waits {
				w.Events.Wait(t, millrace.EventHeld, 1)
				testrig.Await(t, "the message", w.subscribe(cfg, topic)).Ack()
				return
			}
			w.awaitEmpty()
			must(t, w.Node.Channel(t).ExchangeDeclarePassive(topic, "fanout", true, false, false, false, nil))
			w.subscribe(cfg, topic)
		})
	}
}

func TestOnlyAMandatoryMessageWaitsForAQueue(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	cfg := wamqp.NewDurableTopicConfig("", "amq.topic", "")
	for _, id := range []string{"optional", "mandatory"} {
		cfg.Publish.Mandatory = id == "mandatory"
		must(t, w.with(outbox.Config{Watermill: &cfg}).store(t.Context(), testbroker.Name(t), message.NewMessage(id, nil)))
	}
	w.relay(w.Publisher())
	w.awaitRows(1)
	w.await("SELECT count(*) FROM millrace_outbox WHERE message_id = 'mandatory' AND failures > 0", 1)
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestWhatAConfigAsksInVainIsRefused(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	for text, change := range map[string]func(*outbox.Config){
		"Config.Exchange":        func(c *outbox.Config) { c.Exchange = "shop" },
		"Config.AllowUnroutable": func(c *outbox.Config) { c.AllowUnroutable, c.Watermill.Publish.Mandatory = true, true },
		"Publish.Immediate":      func(c *outbox.Config) { c.Watermill.Publish.Immediate = true },
		"Exchange.Internal":      func(c *outbox.Config) { c.Watermill.Exchange.Internal = true },
		"Marshaler":              func(c *outbox.Config) { c.Watermill.Marshaler = nil },
		"GenerateName":           func(c *outbox.Config) { c.Watermill.Exchange.GenerateName = nil },
		"GenerateRoutingKey":     func(c *outbox.Config) { c.Watermill.Publish.GenerateRoutingKey = nil },
	} {
		cfg := wamqp.NewDurablePubSubConfig("", nil)
		config := outbox.Config{Pool: w.pool, Watermill: &cfg}
		change(&config)
		_, err := outbox.New(config)
		wantError(t, err, text)
	}

	tx := w.begin(pgx.ReadCommitted)
	for text, change := range map[string]func(*amqp.Publishing){
		"UserId":       func(p *amqp.Publishing) { p.UserId = "guest" },
		"BCC":          func(p *amqp.Publishing) { p.Headers["BCC"] = []any{"audit"} },
		"struct":       func(p *amqp.Publishing) { p.Headers["h"] = struct{}{} },
		"nests":        func(p *amqp.Publishing) { p.Headers["h"] = amqp.Table{strings.Repeat("k", 256): 1} },
		"milliseconds": func(p *amqp.Publishing) { p.Expiration = "1m" },
		"priority":     func(p *amqp.Publishing) { p.Priority, p.Headers = 1, nil },
	} {
		cfg := wamqp.NewDurableQueueConfig("")
		cfg.Marshaler = postprocessing(change)
		wantError(t, w.with(outbox.Config{Watermill: &cfg}).Bind(tx).Publish("q", keyed("k", 0, 1)...), text)
	}
	must(t, tx.Commit(t.Context()))
	w.awaitEmpty()
}
