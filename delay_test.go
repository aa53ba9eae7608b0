package millrace_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func delayed(id string, d time.Duration) *message.Message {
	msg := message.NewMessage(id, nil)
	delay.Message(msg, delay.For(d))
	return msg
}

func toExchange(exchange string, msg *message.Message) *message.Message {
	msg.Metadata[millrace.MetadataExchange] = exchange
	return msg
}

func TestOfAThousandRandomDelaysNoneIsEarlyOrHeldUpByAYear(t *testing.T) {
	rig := testrig.New(t)
	var lateness testrig.Log[time.Duration]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		due, err := time.Parse(time.RFC3339Nano, msg.UUID)
		lateness.Add(time.Since(due))
		return err
	})
	pub := r.Publisher()
	testrig.Must(t, pub.Publish(rig.Queue.Name, delayed("in a year", 366*24*time.Hour), delayed("longest", topology.MaxDelay)))

	random := rand.New(rand.NewPCG(1, 2))
	var results []*publisher.Result
	for range 1000 {
		d := 100*time.Millisecond + time.Duration(random.Int64N(int64(3*time.Second)))
		results = append(results, pub.PublishAsync(rig.Queue.Name, delayed(time.Now().Add(d).Format(time.RFC3339Nano), d)))
	}
	for _, result := range results {
		testrig.Must(t, result.Wait(t.Context()))
	}
	for _, late := range lateness.Wait(t, 1000) {
		if late < 0 {
			t.Errorf("a message came %v early", -late)
		}
	}
	rig.Finish(r)
	rig.Node.WaitDepth(t, rig.Config.Ladder.Name+".29", 2)
}

func TestADelayedMessageArrivesAsSentAndIsNotDelayedAgain(t *testing.T) {
	rig := testrig.New(t)
	exchange := rig.Queue.Name + ".shop"
	rig.Queue.Bindings = []topology.Binding{{Exchange: exchange, Key: "order.*"}}
	var seen testrig.Log[message.Metadata]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		seen.Add(maps.Clone(msg.Metadata))
		return errFlaky
	})
	sent := toExchange(exchange, message.NewMessage("order", []byte("body")))
	sent.Metadata["tenant"], sent.Metadata[delay.DelayedForKey] = "7", "150ms" // with no "until", it never passes
	testrig.Must(t, r.Publisher().Publish("order.paid", sent))

	dead, failure := rig.DeadLetter()
	for _, md := range seen.All() {
		if md["tenant"] != "7" || md[millrace.MetadataExchange] != exchange || md[millrace.MetadataRoutingKey] != "order.paid" {
			t.Errorf("it arrived with %v", md)
		}
		for key := range md {
			if strings.HasPrefix(key, "millrace-") {
				t.Errorf("it arrived with %s", key)
			}
		}
	}
	if failure.Exchange != exchange || failure.RoutingKey != "order.paid" {
		t.Errorf("failure: %+v", failure)
	}
	testrig.Must(t, r.Publisher().Publish(rig.DLQ(), dead))
	if again := rig.Node.Take(t, rig.DLQ(), 1)[0]; again.Exchange != "" {
		t.Errorf("sent on, it came by way of %q", again.Exchange)
	}
	rig.Finish(r)
}

func TestUndeliverableDelayedMessagesAreKeptAndHoldUpNobody(t *testing.T) {
	const each, wait = 40, 3200 * time.Millisecond // more than the 32 that stall a queue, all on the same levels
	rig := testrig.New(t)
	gone := testrig.On(t, rig.Node)
	unbound, deleted := rig.Queue.Name+".unbound", rig.Queue.Name+".deleted"
	gone.Queue.Bindings = []topology.Binding{{Exchange: unbound, Key: "other"}, {Exchange: deleted, Key: "#"}}
	gone.Declare()
	rig.Declare()
	pub := rig.Publisher()
	testrig.Must(t, pub.Publish(rig.Queue.Name, delayed("declares the levels", time.Minute)))
	var msgs []*message.Message
	for i := range each {
		id := strconv.Itoa(i)
		msgs = append(msgs, delayed(id, wait), toExchange(unbound, delayed(id, wait)), toExchange(deleted, delayed(id, wait)))
	}
	testrig.Must(t, pub.Publish(gone.Queue.Name, msgs...))
	channel := rig.Node.Channel(t)
	_, err := channel.QueueDelete(gone.Queue.Name, false, false, false)
	testrig.Must(t, errors.Join(err, channel.ExchangeDelete(deleted, false, false)))
	testrig.Must(t, pub.Publish(rig.Queue.Name, delayed("healthy", wait)))

	rig.Node.Take(t, rig.Queue.Name, 1)
	rig.Node.WaitDepth(t, rig.Config.Ladder.OrphansQueue(), 2*each)
	rig.Node.WaitDepth(t, rig.Config.Ladder.SentQueue(), 2*each)
}

func TestADelayThatCannotBeHonouredFailsAlone(t *testing.T) {
	rig := testrig.New(t)
	rig.Declare()
	garbled, expiring, homeless := delayed("", time.Second), delayed("", time.Second), delayed("", time.Second)
	garbled.Metadata[delay.DelayedForKey] = "soon"
	expiring.Metadata[millrace.MetadataExpiration] = "10"
	homeless.Metadata[millrace.MetadataRoutingKey] = "no such queue"
	err := rig.Publisher().Publish(rig.Queue.Name,
		garbled, expiring, delayed("", 2*topology.MaxDelay), homeless, toExchange("no such exchange", delayed("", time.Second)), delayed("good", time.Second))

	batch, ok := errtype.As[*publisher.BatchError](err)
	if !ok {
		t.Fatalf("Publish returned %v", err)
	}
	for i, want := range []error{publisher.ErrRefused, publisher.ErrRefused, publisher.ErrRefused, publisher.ErrUnroutable, publisher.ErrUnroutable, nil} {
		if !errors.Is(batch.Errors[i], want) {
			t.Errorf("message %d: %v", i, batch.Errors[i])
		}
	}
	if got := rig.Node.Take(t, rig.Queue.Name, 1)[0]; got.MessageId != "good" {
		t.Errorf("%q arrived", got.MessageId)
	}
}

func TestWithoutADelayThereIsNoLadder(t *testing.T) {
	rig := testrig.New(t)
	r := rig.Start(router.Consumer{}, func(*message.Message) error { return errFlaky })
	testrig.Must(t, r.Publisher().Publish(rig.Queue.Name, delayed("passed", -time.Hour)))
	rig.DeadLetter()
	rig.Finish(r)
	if _, err := rig.Node.Channel(t).QueueDeclarePassive(rig.Config.Ladder.OrphansQueue(), true, false, false, false, nil); err == nil {
		t.Error("the ladder was declared")
	}
}

func TestADelayOutlastsItsPublisherAndABrokerRestart(t *testing.T) {
	t.Parallel()
	rig := testrig.On(t, testbroker.Private(t, testbroker.WithShortStalls()))
	rig.Declare()
	pub := rig.Publisher()
	due := time.Now().Add(6 * time.Second)
	testrig.Must(t, pub.Publish(rig.Queue.Name, delayed("order", time.Until(due))))
	testrig.Must(t, pub.Close())
	rig.Node.Restart(t)

	if rig.Node.Take(t, rig.Queue.Name, 1); time.Now().Before(due) {
		t.Error("it came early")
	}
}
