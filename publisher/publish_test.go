package publisher_test

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
)

func TestAConfirmedMessageIsInItsQueueAndPersistent(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, quorum())
	p := start(t, node.URL(), publisher.Config{})

	must(t, p.Publish(queue))
	must(t, p.Publish(queue, msg("a", "tenant", "acme")))

	d := node.Take(t, queue, 1)[0]
	if string(d.Body) != "a" || d.Headers["tenant"] != "acme" || d.DeliveryMode != amqp.Persistent {
		t.Errorf("got %+v", d)
	}
}

func TestTheTopicIsTheRoutingKeyUnlessMetadataOverridesIt(t *testing.T) {
	node := testbroker.Shared(t)
	exchange, queue := newExchange(t, node, "order.*")
	p := start(t, node.URL(), publisher.Config{Exchange: exchange})

	must(t, p.Publish("order.created", msg("a")))
	must(t, p.Publish("other", msg("b", millrace.MetadataRoutingKey, "order.paid")))
	must(t, p.Publish(queue, msg("c", millrace.MetadataExchange, "")))

	wantIDs(t, drain(t, node, queue), "a", "b", "c")
}

func TestAnUnroutableMessageFailsWithItsRouteAndTheBrokersCause(t *testing.T) {
	node := testbroker.Shared(t)
	exchange, _ := newExchange(t, node, "order.*")
	p := start(t, node.URL(), publisher.Config{Exchange: exchange})

	err := p.Publish("invoice.sent", msg("a"))

	wantIs(t, err, publisher.ErrUnroutable)
	if e, _ := errtype.As[*publisher.Error](err); e.Exchange != exchange || e.Key != "invoice.sent" || e.MessageID != "a" {
		t.Errorf("got %+v", e)
	}
	if cause, ok := errtype.As[*amqp.Error](err); !ok || cause.Code != amqp.NoRoute {
		t.Errorf("got %v, want the broker's code", err)
	}
	if got := millrace.CategoryOf(err); got != millrace.CategoryConfiguration {
		t.Errorf("the category is %q", got)
	}
}

func TestAllowUnroutableForgivesAMissingBindingButNotAMissingExchange(t *testing.T) {
	node := testbroker.Shared(t)
	p := start(t, node.URL(), publisher.Config{Exchange: "amq.topic", AllowUnroutable: true})

	must(t, p.Publish(testbroker.Name(t), msg("a")))
	wantIs(t, p.Publish("key", msg("b", millrace.MetadataExchange, testbroker.Name(t))), publisher.ErrUnroutable)
}

func TestPublishToIgnoresTheConfigTheMetadataAndTheMessagesContext(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, nil)
	p := start(t, node.URL(), publisher.Config{Exchange: "amq.topic", AllowUnroutable: true})
	m := msg("a", millrace.MetadataExchange, "elsewhere", millrace.MetadataRoutingKey, "other")
	m.SetContext(ended())

	wantIs(t, p.PublishTo(ended(), "", queue, msg("late")), publisher.ErrExpired, context.Canceled)
	must(t, p.PublishTo(t.Context(), "", queue, m))
	wantIs(t, p.PublishTo(t.Context(), "", testbroker.Name(t), m), publisher.ErrUnroutable)

	wantIDs(t, drain(t, node, queue), "a")
}

func TestAFullQueueRefusesExactlyWhatItDoesNotKeep(t *testing.T) {
	for _, kind := range []string{"classic", "quorum"} {
		t.Run(kind, func(t *testing.T) {
			node := testbroker.Shared(t)
			queue := newQueue(t, node, amqp.Table{"x-queue-type": kind, "x-max-length": 5, "x-overflow": "reject-publish"})
			p := start(t, node.URL(), publisher.Config{})

			// A quorum queue overshoots by what is under way.
			confirmed, refused := 0, 0
			for round := 0; round < 50 && refused == 0; round++ {
				err := p.Publish(queue, numbered(20)...)
				confirmed += 20
				if err == nil {
					continue
				}
				for _, err := range outcomes(t, err) {
					if err != nil {
						wantIs(t, err, publisher.ErrRefused)
						confirmed--
						refused++
					}
				}
			}
			if refused == 0 {
				t.Fatal("nothing was refused")
			}
			node.WaitDepth(t, queue, confirmed)
		})
	}
}

func TestEachMessageOfABatchHasItsOwnOutcome(t *testing.T) {
	node := testbroker.Shared(t)
	open := newQueue(t, node, quorum())
	full := newQueue(t, node, amqp.Table{"x-queue-type": "classic", "x-max-length": 0, "x-overflow": "reject-publish"})
	keys := []string{open, full, testbroker.Name(t)}
	want := []error{nil, publisher.ErrRefused, publisher.ErrUnroutable}
	p := start(t, node.URL(), publisher.Config{})
	msgs := make([]*message.Message, 2100) // more than the window and the buffer
	for i := range msgs {
		msgs[i] = msg("same id and body", millrace.MetadataRoutingKey, keys[i%3])
	}

	err := p.Publish("", msgs...)

	wantText(t, err, "1400 of 2100")
	wantIs(t, err, publisher.ErrRefused, publisher.ErrUnroutable)
	for i, err := range outcomes(t, err) {
		wantIs(t, err, want[i%3])
	}
	node.WaitDepth(t, open, 700)
}

func TestMessagesThatDifferOnlyInAHeaderAreToldApart(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, quorum())
	must(t, node.Channel(t).QueueBind(queue, "", "amq.headers", false, amqp.Table{"to": queue}))
	p := start(t, node.URL(), publisher.Config{Exchange: "amq.headers"})
	var msgs []*message.Message
	for range 20 {
		msgs = append(msgs, msg("twin", "to", queue), msg("twin", "to", "nobody"))
	}

	for i, err := range outcomes(t, p.Publish("", msgs...)) {
		wantIs(t, err, []error{nil, publisher.ErrUnroutable}[i%2])
	}
}

func TestAReturnIsMatchedByItsTypedHeaders(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, quorum())
	must(t, node.Channel(t).QueueBind(queue, "", "amq.headers", false, amqp.Table{queue: int64(0)}))
	p := start(t, node.URL(), publisher.Config{Exchange: "amq.headers"})
	msgs := make([]*message.Message, 40)
	for i := range msgs {
		msgs[i], _ = millrace.Marshaler{}.Unmarshal(amqp.Delivery{Headers: amqp.Table{queue: int64(i % 2)}})
	}

	for i, err := range outcomes(t, p.Publish("", msgs...)) {
		wantIs(t, err, []error{nil, publisher.ErrUnroutable}[i%2])
	}
}

func TestThousandsOfGoroutinesEachGetTheirOwnOutcome(t *testing.T) {
	node := testbroker.Shared(t)
	queue, missing := newQueue(t, node, quorum()), testbroker.Name(t)
	p := start(t, node.URL(), publisher.Config{})

	var callers sync.WaitGroup
	for i := range 4000 {
		callers.Go(func() {
			topic, want := queue, error(nil)
			if i%10 == 0 {
				topic, want = missing, publisher.ErrUnroutable
			}
			if err := p.Publish(topic, msg(strconv.Itoa(i))); !errors.Is(err, want) {
				t.Errorf("message %d: got %v, want %v", i, err, want)
			}
		})
	}
	callers.Wait()

	node.WaitDepth(t, queue, 3600)
}

func TestAsyncMessagesKeepTheirOrderAndFlushWaitsForThem(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, nil)
	p := start(t, node.URL(), publisher.Config{Buffer: publisher.Buffer{Messages: 16}})
	msgs := numbered(200)
	var results []*publisher.Result
	for _, m := range msgs {
		results = append(results, p.PublishAsync(queue, m))
	}

	must(t, p.Flush(t.Context()))

	for _, r := range results {
		<-r.Done()
		must(t, r.Wait(ended()))
	}
	wantInOrder(t, drain(t, node, queue), msgs)
}

func TestExchangesBeyondTheLanesStillGetTheirOwnOutcomes(t *testing.T) {
	node := testbroker.Shared(t)
	p := start(t, node.URL(), publisher.Config{})
	for range 40 {
		wantIs(t, p.PublishTo(t.Context(), testbroker.Name(t), "", msg("a")), publisher.ErrUnroutable)
	}
	exchange, queue := newExchange(t, node, "#")
	good, all := numbered(100), []*message.Message(nil)
	for _, m := range good {
		m.Metadata.Set(millrace.MetadataExchange, exchange)
		all = append(all, m, msg("bad", millrace.MetadataExchange, testbroker.Name(t)))
	}

	for i, err := range outcomes(t, p.Publish("key", all...)) {
		wantIs(t, err, []error{nil, publisher.ErrUnroutable}[i%2])
	}
	wantInOrder(t, drain(t, node, queue), good)
}
