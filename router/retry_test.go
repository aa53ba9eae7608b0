package router_test

import (
	"errors"
	"os"
	"reflect"
	"strconv"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestEveryLayoutRetriesAndParksTheMessageAsItArrived(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*topology.Queue){
		"quorum":     func(*topology.Queue) {},
		"classic":    func(q *topology.Queue) { q.Type, q.MaxPriority = topology.Classic, 5 },
		"by reject":  func(q *topology.Queue) { q.Retry.Layout = topology.RetryByReject },
		"no delay":   func(q *topology.Queue) { q.Retry.Delays = []time.Duration{0} },
		"single":     func(q *topology.Queue) { q.SingleActiveConsumer = true },
		"shared dlx": func(q *topology.Queue) { q.DeadLetter = topology.DeadLetter{Exchange: "dlx", Queue: q.Name + ".dead"} },
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			exchange := rig.Queue.Name + ".shop"
			rig.Queue.Bindings = []topology.Binding{{Exchange: exchange, Key: "order.*"}}
			rig.Config.Version = "v9"
			change(&rig.Queue)
			var calls testrig.Log[string]
			r := rig.Start(router.Consumer{Name: "billing", Workers: 1}, func(msg *message.Message) error {
				calls.Add(strconv.Itoa(middleware.Attempt(msg)) + " " + msg.Metadata[millrace.MetadataRoutingKey] + " " + string(msg.Payload))
				msg.Payload[0], msg.Metadata["tenant"] = 'X', "changed"
				return millrace.Categorize(errFlaky, millrace.CategoryExternal)
			})
			headers := amqp.Table{"tenant": int16(7), "tags": []any{"a", true}}
			rig.Node.Publish(t, exchange, "order.paid", amqp.Publishing{
				Body: []byte("body"), Headers: headers, Priority: 3, CorrelationId: "c", MessageId: "m", Expiration: "600000",
			})

			raw := rig.Node.Take(t, rig.DLQ(), 1)[0]
			rig.Finish(r)
			equal(t, "calls", calls.All(), "1 order.paid body", "2 order.paid body", "3 order.paid body")
			if string(raw.Body) != "body" || raw.Priority != 3 || raw.CorrelationId != "c" || raw.MessageId != "m" || raw.Expiration != "" {
				t.Errorf("dead letter: %+v", raw)
			}
			for key, want := range headers {
				if !reflect.DeepEqual(raw.Headers[key], want) {
					t.Errorf("header %s is %#v", key, raw.Headers[key])
				}
			}
			msg, _ := millrace.Marshaler{}.Unmarshal(raw)
			got, _ := millrace.FailureOf(msg)
			host, _ := os.Hostname()
			want := millrace.Failure{
				Reason: millrace.ReasonExhausted, Category: millrace.CategoryExternal, Error: "flaky", Attempts: 3,
				First: got.First, Last: got.Last, Queue: rig.Queue.Name, Exchange: exchange, RoutingKey: "order.paid",
				Handler: "billing", Host: host, Worker: strconv.Itoa(os.Getpid()) + "/1", Version: "v9",
			}
			if got != want || got.First.IsZero() || got.Last.Before(got.First) {
				t.Errorf("failure:\n got %+v\nwant %+v", got, want)
			}
		})
	}
}

func TestARetryReachesNoOtherQueueOfTheExchange(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Bindings = []topology.Binding{{Exchange: rig.Queue.Name, Kind: topology.Fanout}}
	other := testrig.On(t, rig.Node)
	other.Queue.Bindings = rig.Queue.Bindings
	other.Declare()
	r := rig.Start(router.Consumer{}, recording(new(ids)))
	rig.Node.Publish(t, rig.Queue.Name, "", amqp.Publishing{MessageId: "bad"})

	rig.DeadLetter()
	rig.Finish(r)
	if n := rig.Node.Depth(t, other.Queue.Name); n != 1 {
		t.Errorf("the other queue has %d messages", n)
	}
}

func TestAMessageThatWaitsForItsRetryHoldsNoWorker(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Retry.Delays = topology.FixedDelay(time.Hour)
	var seen ids
	rig.Start(router.Consumer{Workers: 1, Prefetch: 1}, recording(&seen))
	rig.Send("bad", "good")

	equal(t, "handled", seen.Wait(t, 2), "bad", "good")
	rig.Node.WaitDepth(t, rig.Queue.RetryQueue(time.Hour), 1)
}

func TestOneWorkerKeepsTheOrder(t *testing.T) {
	rig := testrig.New(t)
	var seen ids
	r := rig.Start(router.Consumer{Workers: 1, Prefetch: 50}, recording(&seen))
	sent := testrig.Numbers("", 300)
	rig.Send(sent...)

	equal(t, "handled", seen.Wait(t, len(sent)), sent...)
	rig.Finish(r)
}

func TestPoisonStrategies(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		strategy middleware.PoisonStrategy
		event    millrace.EventKind
	}{
		"park":   {middleware.PoisonPark, millrace.EventParked},
		"reject": {middleware.PoisonReject, millrace.EventRejected},
		"drop":   {middleware.PoisonDrop, millrace.EventDropped},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			var seen ids
			r := rig.Start(router.Consumer{Poison: middleware.PoisonConfig{JSON: true, Strategy: c.strategy}}, recording(&seen))
			rig.Send("{", "{}")

			rig.Events.Wait(t, c.event, 1)
			equal(t, "handled", seen.Wait(t, 1), "{}")
			if c.strategy != middleware.PoisonDrop {
				msg, failure := rig.DeadLetter()
				byBroker := msg.Metadata["x-first-death-reason"] == "rejected"
				if byBroker != (c.strategy == middleware.PoisonReject) || !byBroker && failure.Reason != millrace.ReasonMalformed {
					t.Errorf("dead letter: %v", msg.Metadata)
				}
			}
			rig.Finish(r)
		})
	}
}

func TestOnlyTheRouteThatFailedRunsAgain(t *testing.T) {
	t.Parallel()
	for name, layout := range map[string]topology.RetryLayout{"by copy": topology.RetryByCopy, "by reject": topology.RetryByReject} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			rig.Queue.Retry.Layout = layout
			var mailed, billed ids
			handle, err := middleware.Dispatch(middleware.Config{}, middleware.DispatchConfig{Routes: []middleware.Route{
				{Name: "mail", Handler: func(msg *message.Message) error { mailed.Add(msg.UUID); return nil }},
				{Name: "bill", Handler: recording(&billed)},
			}})
			must(t, err)
			r := rig.Start(router.Consumer{}, handle)
			rig.Send("bad")

			_, failure := rig.DeadLetter()
			rig.Finish(r)
			if mailed.Len() != 1 || billed.Len() != 3 || failure.Error != "bill: flaky" {
				t.Errorf("mailed %d times, billed %d times: %+v", mailed.Len(), billed.Len(), failure)
			}
		})
	}
}

func TestADeadLetterThatIsMovedBackGetsFreshAttempts(t *testing.T) {
	rig := testrig.New(t)
	var seen ids
	r := rig.Start(router.Consumer{}, recording(&seen))
	rig.Send("bad")
	dead := rig.Node.Take(t, rig.DLQ(), 1)[0]
	rig.Publish(amqp.Publishing{MessageId: dead.MessageId, Headers: dead.Headers})

	_, failure := rig.DeadLetter()
	rig.Finish(r)
	if seen.Len() != 6 || failure.Attempts != 3 {
		t.Errorf("%d calls: %+v", seen.Len(), failure)
	}
}

func TestRetryIfAndPermanentErrorsParkAtOnce(t *testing.T) {
	rig := testrig.New(t)
	errHopeless := errors.New("hopeless")
	r := rig.Start(router.Consumer{RetryIf: func(err error, _ int) bool { return !errors.Is(err, errHopeless) }}, func(msg *message.Message) error {
		if msg.UUID == "permanent" {
			return millrace.Permanent(errFlaky)
		}
		return errHopeless
	})
	rig.Send("permanent", "hopeless")

	for range 2 {
		if msg, failure := rig.DeadLetter(); failure.Reason != millrace.ReasonPermanent || failure.Attempts != 1 {
			t.Errorf("%s: %+v", msg.UUID, failure)
		}
	}
	rig.Finish(r)
}
