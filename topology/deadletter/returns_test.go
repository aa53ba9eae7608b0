package deadletter_test

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// service calls handle for each message of the work queue, which it then acks unless told to reject it.
func (w *world) service(handle func(d amqp.Delivery, park func(amqp.Publishing)) (reject bool)) {
	channel := w.Node.Channel(w.t)
	deliveries, err := channel.Consume(w.Queue.Name, "", false, false, false, false, nil)
	must(w.t, err)
	ended := make(chan struct{})
	w.t.Cleanup(func() { _ = channel.Close(); <-ended })
	go func() {
		defer close(ended)
		for d := range deliveries {
			if handle(d, func(p amqp.Publishing) { _ = channel.Publish("", w.DLQ(), false, false, p) }) {
				_ = d.Reject(false)
			} else {
				_ = d.Ack(false)
			}
		}
	}()
}

func TestUnrelatedFailuresAreNotReturns(t *testing.T) {
	w := newWorld(t)
	ids := testrig.Numbers("", 24)
	for _, id := range ids {
		letter := w.parked(id)
		letter.Body = make([]byte, 1<<20) // more in all than one pass holds
		// An earlier replay of the same message, which is not chosen, is no return either.
		w.put(letter, w.parked(id, millrace.HeaderReplayCount, "1", millrace.HeaderFailureReason, "permanent"))
	}
	var handled testrig.Log[string]
	w.service(func(d amqp.Delivery, park func(amqp.Publishing)) bool {
		park(w.parked("new-" + d.MessageId))
		park(w.parked(d.MessageId, millrace.HeaderWorkQueue, "billing", millrace.HeaderReplayCount, "1"))
		park(w.parked(d.MessageId, millrace.HeaderFailureError, "a second publication of it"))
		park(amqp.Publishing{Body: []byte("of nobody")})
		handled.Add(d.MessageId)
		return false
	})

	pass, err := w.queue().Replay(t.Context(), deadletter.Filter{Reasons: []millrace.Reason{"exhausted"}}, deadletter.Pace{Rate: 60, MaxReturns: 1})
	if err != nil || pass != (deadletter.Pass{Total: 48, Seen: 48, Matched: 24, Removed: 24}) {
		t.Fatalf("%+v: %v", pass, err)
	}
	if got := handled.Wait(t, len(ids)); !slices.Equal(got, ids) {
		t.Errorf("replayed %q", got)
	}
	w.Node.WaitDepth(t, w.DLQ(), 5*len(ids))
}

func TestReturnsAreKnownHoweverTheyAreParked(t *testing.T) {
	t.Parallel()
	asItCame := func(d amqp.Delivery) amqp.Publishing {
		return amqp.Publishing{MessageId: d.MessageId, Body: d.Body, Headers: maps.Clone(d.Headers)}
	}
	for name, c := range map[string]struct {
		letter func(w *world, id string) amqp.Publishing
		again  func(w *world, d amqp.Delivery) amqp.Publishing // nil: it is rejected
	}{
		"by the broker": {letter: func(w *world, id string) amqp.Publishing { return w.parked(id) }},
		"without ids": {
			func(*world, string) amqp.Publishing { return amqp.Publishing{Body: []byte("{}")} },
			func(_ *world, d amqp.Delivery) amqp.Publishing { return asItCame(d) },
		},
		"just as they were": {
			func(_ *world, id string) amqp.Publishing { return amqp.Publishing{MessageId: id} },
			func(_ *world, d amqp.Delivery) amqp.Publishing { return amqp.Publishing{MessageId: d.MessageId} },
		},
		"by NServiceBus": {
			func(w *world, id string) amqp.Publishing {
				return amqp.Publishing{MessageId: id, Headers: amqp.Table{"NServiceBus.FailedQ": w.Queue.Name, "NServiceBus.ExceptionInfo.Message": "no"}}
			},
			func(w *world, d amqp.Delivery) amqp.Publishing {
				p := asItCame(d)
				p.Headers["NServiceBus.FailedQ"], p.Headers["NServiceBus.ExceptionInfo.Message"] = w.Queue.Name, "still no"
				return p
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			const n = 600
			letters := make([]amqp.Publishing, n)
			for i := range letters {
				letters[i] = c.letter(w, strconv.Itoa(i))
			}
			w.put(letters...)
			w.service(func(d amqp.Delivery, park func(amqp.Publishing)) bool {
				if c.again != nil {
					park(c.again(w, d))
				}
				return c.again == nil
			})
			pass, err := w.queue().Replay(t.Context(), all, deadletter.Pace{Rate: 30, MaxReturns: 3})
			if !errors.Is(err, deadletter.ErrReturning) || pass.Removed < 3 {
				t.Fatalf("%+v: %v", pass, err)
			}
			w.Node.WaitDepth(t, w.DLQ(), n)
		})
	}
}

func TestReturnsAreFoundBehindMoreThanAPassHolds(t *testing.T) {
	w := newWorld(t)
	for _, id := range testrig.Numbers("large", 4) {
		letter := w.parked(id)
		letter.Body = make([]byte, 5<<20)
		w.put(letter)
	}
	w.fill(600)
	w.service(func(d amqp.Delivery, _ func(amqp.Publishing)) bool { return len(d.Body) < 1<<20 })

	pass, err := w.queue().Replay(t.Context(), all, deadletter.Pace{Rate: 30, MaxReturns: 3})
	if !errors.Is(err, deadletter.ErrReturning) || pass.Removed < 4+3 {
		t.Fatalf("%+v: %v", pass, err)
	}
	w.Node.WaitDepth(t, w.DLQ(), 600)
}

func TestCopiesThatAPassMakesAreNotReturns(t *testing.T) {
	w := newWorld(t)
	name := w.Queue.Name + "_error"
	_, err := w.Node.Channel(t).QueueDeclare(name, true, false, false, false, amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": int64(1)})
	must(t, err)
	w.config.Queue.DeadLetter.Queue = name
	ids := testrig.Numbers("", 10)
	for _, id := range ids {
		letter := w.parked(id)
		letter.Body = make([]byte, 2<<20) // more in all than one pass holds
		w.Node.Publish(t, "", name, letter, amqp.Publishing{MessageId: id})
	}

	f := w.previewOf(deadletter.Filter{Reasons: []millrace.Reason{"exhausted"}}).Bind(all)
	pass, err := w.queue().Replay(t.Context(), f, deadletter.Pace{Rate: 50, MaxReturns: 1})
	if err != nil || pass.Removed != len(ids) || pass.Copied == 0 {
		t.Fatalf("%+v: %v", pass, err)
	}
	w.Node.WaitDepth(t, w.Queue.Name, len(ids))
	w.expect(all, ids...)
}
