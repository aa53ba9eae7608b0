package deadletter_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

var (
	errFlaky = errors.New("flaky")
	unpaced  deadletter.Pace
)

func TestAReplayReachesOnlyTheQueueThatFailedWithFreshAttempts(t *testing.T) {
	w := newWorld(t)
	other := testrig.On(t, w.Node)
	other.Queue.Bindings = []topology.Binding{{Exchange: w.Queue.Name, Key: "#"}}
	other.Declare()
	w.Queue.Priorities, w.Queue.Bindings = true, []topology.Binding{{Exchange: w.Queue.Name, Key: "#", Priority: topology.High}}
	var calls testrig.Log[string]
	w.Start(router.Consumer{Dedup: &middleware.DedupConfig{}}, func(msg *message.Message) error {
		md := msg.Metadata
		calls.Add(fmt.Sprint(middleware.Attempt(msg), md[millrace.HeaderReplayCount], md[millrace.HeaderFailureReason], " ", md[millrace.MetadataRoutingKey]))
		return errFlaky
	})
	w.Node.Publish(t, w.Queue.Name, "paid", amqp.Publishing{MessageId: "order", Headers: amqp.Table{"tenant": int16(7)}})
	w.Events.Wait(t, millrace.EventParked, 1)

	if pass, err := w.queue().Replay(t.Context(), all, unpaced); err != nil || pass.Removed != 1 {
		t.Fatal(pass, err)
	}
	w.Events.Wait(t, millrace.EventParked, 2)
	if got := calls.All(); !slices.Equal(got, []string{"1 paid", "2 paid", "3 paid", "11 paid", "21 paid", "31 paid"}) {
		t.Errorf("attempt, replays and key: %q", got)
	}
	if l := w.letters(all)[0]; l.Replays != 1 || l.Queue != w.Queue.Name+".high" || l.Exchange != w.Queue.Name || l.Source != deadletter.SourceMillrace {
		t.Errorf("%+v", l)
	}
	if raw := w.Node.Take(t, w.DLQ(), 1)[0]; raw.Headers["tenant"] != int16(7) || w.Node.Depth(t, other.Queue.Name) != 1 {
		t.Errorf("headers %v; the other queue has %d", raw.Headers, w.Node.Depth(t, other.Queue.Name))
	}
}

func TestAReplayMakesOnePassAndCanStopWhenMessagesComeBack(t *testing.T) {
	w := newWorld(t)
	w.fill(200)
	w.Start(router.Consumer{}, func(*message.Message) error { return millrace.Permanent(errFlaky) })

	if pass, err := w.queue().Replay(t.Context(), all, unpaced); err != nil || pass.Removed != 200 {
		t.Fatal(pass, err)
	}
	w.Events.Wait(t, millrace.EventParked, 200)
	pass, err := w.queue().Replay(t.Context(), all, deadletter.Pace{Rate: 20, MaxReturns: 3})
	if !errors.Is(err, deadletter.ErrReturning) || pass.Removed < 3 || pass.Removed == 200 {
		t.Fatal(pass, err)
	}
	w.Node.WaitDepth(t, w.DLQ(), 200)
}

func TestAReplayKeepsItsPaceItsLimitAndItsOrder(t *testing.T) {
	w := newWorld(t)
	ids, began := w.fill(30), time.Now()
	_, err := w.queue().Replay(t.Context(), deadletter.Filter{Limit: 21}, deadletter.Pace{Rate: 40})
	if took := time.Since(began); err != nil || took < 500*time.Millisecond {
		t.Errorf("it took %v: %v", took, err)
	}
	for i, raw := range w.Node.Take(t, w.Queue.Name, 21) {
		if raw.MessageId != ids[i] {
			t.Fatalf("message %d is %s", i, raw.MessageId)
		}
	}
	w.expect(all, ids[21:]...)
}

func TestWhatCannotBeReplayedStays(t *testing.T) {
	w := newWorld(t)
	full := testrig.On(t, w.Node)
	full.Queue.Type, full.Queue.MaxLength = topology.Classic, 1
	full.Declare()
	full.Send("first")
	w.put(w.parked("homeless", millrace.HeaderWorkQueue, "gone"), w.parked("good"), w.parked("refused", millrace.HeaderWorkQueue, full.Queue.Name))

	pass, err := w.queue().Replay(t.Context(), all, unpaced)
	if !errors.Is(err, publisher.ErrUnroutable) || !errors.Is(err, publisher.ErrRefused) || pass.Removed != 1 {
		t.Error(pass, err)
	}
	w.expect(all, "homeless", "refused")
}

func TestALinkCutDuringAReplayLosesNothing(t *testing.T) {
	w := newWorld(t)
	ids, proxy := w.fill(600), w.Proxy()
	w.config.Connection = w.Config.Connection
	cutter := deadletter.Filter{Match: func(l deadletter.Letter) bool {
		if l.ID == "300" {
			proxy.Cut()
		}
		return true
	}}
	if _, err := w.queue().Replay(t.Context(), cutter, unpaced); err == nil {
		t.Error("the cut went unreported")
	}
	_, err := w.queue().Replay(t.Context(), all, unpaced)
	must(t, err)

	arrived := map[string]bool{}
	for _, raw := range w.Node.Take(t, w.Queue.Name, w.Node.Depth(t, w.Queue.Name)) {
		arrived[raw.MessageId] = true
	}
	if len(arrived) != len(ids) {
		t.Errorf("%d of %d arrived", len(arrived), len(ids))
	}
}

func TestTheBrokersAndWatermillsDeadLettersAreReadAndReplayed(t *testing.T) {
	w := newWorld(t)
	w.Queue.Bindings = []topology.Binding{{Exchange: w.Queue.Name, Key: "#"}}
	w.Declare()
	w.Node.Publish(t, w.Queue.Name, "paid", amqp.Publishing{MessageId: "expired", Expiration: "1"})
	w.Node.WaitDepth(t, w.DLQ(), 1)
	poison, err := wmiddleware.PoisonQueue(w.Publisher(), w.DLQ())
	must(t, err)
	_, err = poison(func(*message.Message) ([]*message.Message, error) { return nil, errFlaky })(message.NewMessage("poisoned", nil))
	must(t, err)
	w.put(amqp.Publishing{Body: []byte("bare")})

	var got []string
	letters := w.letters(all)
	for _, l := range letters {
		got = append(got, fmt.Sprintf("%s %s %q %s %t", l.Source, l.Reason, l.Error, l.RoutingKey, l.Queue == w.Queue.Name))
	}
	want := []string{`broker expired "dead-lettered by the broker: expired" paid true`, `watermill poisoned "flaky"  true`, `unknown unknown ""  true`}
	if !slices.Equal(got, want) || letters[2].ID != letters[2].Ref || letters[0].Last.IsZero() {
		t.Fatalf("got %q\n%+v", got, letters)
	}

	_, err = w.queue().Replay(t.Context(), all, unpaced)
	must(t, err)
	for i, raw := range w.Node.Take(t, w.Queue.Name, 3) {
		msg, _ := millrace.Marshaler{}.Unmarshal(raw)
		if md := msg.Metadata; md["x-death"]+md[wmiddleware.ReasonForPoisonedKey] != "" || i == 0 && md[millrace.MetadataRoutingKey] != "paid" {
			t.Errorf("replayed with %v", md)
		}
	}
}

func TestADelayedMessageWhoseDestinationWasDeletedIsReplayedToIt(t *testing.T) {
	w := newWorld(t)
	w.Queue.Bindings = []topology.Binding{{Exchange: w.Queue.Name, Key: "paid"}}
	w.Declare()
	pub, channel := w.Publisher(), w.Node.Channel(t)
	must(t, pub.PublishAfter(t.Context(), time.Minute, "", w.Queue.Name, message.NewMessage("declares the levels", nil)))
	must(t, pub.PublishAfter(t.Context(), 2*time.Second, "", w.Queue.Name, message.NewMessage("to the queue", nil)))
	must(t, pub.PublishAfter(t.Context(), 2*time.Second, w.Queue.Name, "paid", message.NewMessage("to the exchange", nil)))
	_, err := channel.QueueDelete(w.Queue.Name, false, false, false)
	must(t, errors.Join(err, channel.ExchangeDelete(w.Queue.Name, false, false)))
	w.config.Queue.DeadLetter.Queue = w.Config.Ladder.OrphansQueue()
	w.Node.WaitDepth(t, w.config.Queue.DeadLetter.Queue, 2)
	w.Declare()

	if pass, err := w.queue().Replay(t.Context(), deadletter.Filter{Reasons: []millrace.Reason{"undelivered"}}, unpaced); err != nil || pass.Removed != 2 {
		t.Fatal(pass, err)
	}
	for _, raw := range w.Node.Take(t, w.Queue.Name, 2) {
		if (raw.MessageId == "to the exchange") != (raw.RoutingKey == "paid") {
			t.Errorf("%q came with the key %q", raw.MessageId, raw.RoutingKey)
		}
	}
}

func TestAutomaticReplayWaitsLongerEachTimeAndThenLeavesItForAPerson(t *testing.T) {
	w := newWorld(t)
	var calls testrig.Log[time.Time]
	w.Start(router.Consumer{}, func(msg *message.Message) error {
		if msg.UUID == "business" {
			return millrace.Categorize(millrace.Permanent(errFlaky), millrace.CategoryBusiness)
		}
		calls.Add(time.Now())
		return millrace.Categorize(millrace.Permanent(errFlaky), millrace.CategoryTransient)
	})
	waits := []time.Duration{200 * time.Millisecond, 600 * time.Millisecond}
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() {
		ended <- w.queue().AutoReplay(ctx, deadletter.AutoConfig{Delays: waits, Interval: 20 * time.Millisecond})
	}()
	w.Send("business", "transient")

	at := calls.Wait(t, 3)
	time.Sleep(2 * waits[1]) // in which a third replay would have come
	stop()
	must(t, <-ended)
	for i, wait := range waits {
		if waited := at[i+1].Sub(at[i]); waited < wait-time.Millisecond {
			t.Errorf("replay %d came after %v", i+1, waited)
		}
	}
	w.Events.Wait(t, millrace.EventParked, 4)
	if letters := w.letters(all); len(letters) != 2 || letters[0].Replays != 0 || letters[1].Replays != 2 {
		t.Errorf("%+v", letters)
	}
}
