package routertest_test

import (
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
)

var byAccount = &router.Order{Key: func(msg *message.Message) string { return msg.Metadata["account"] }}

// booked gives each id its first letter as its account.
func booked(ids ...string) (msgs []*message.Message) {
	for _, id := range ids {
		msgs = append(msgs, note(id, "account", id[:1]))
	}
	return msgs
}

func failsBad(msg *message.Message) error {
	if strings.HasSuffix(msg.UUID, "bad") {
		return errFlaky
	}
	return nil
}

func TestAKeyWaitsForItsRetryAndOthersPassUpToThePrefetch(t *testing.T) {
	b := newBench(t, router.Consumer{Order: byAccount, Workers: 1, Prefetch: 3}, failsBad)
	must(t, b.Deliver("orders", booked("a-bad", "a2", "b1", "a3", "b2")...))
	b.after(time.Second-1, "a-bad", "b1")
	if waiting := b.Retries("orders"); len(waiting) != 1 || waiting[0].In != 1 || middleware.Attempt(waiting[0].Message) != 2 {
		t.Errorf("the retries are %+v", waiting)
	}
	if s := b.r.Status().Consumers[0].Order; s.WaitingKeys != 1 || s.WaitingMessages != 3 || s.LargestKey != "a" || time.Since(s.OldestSince) < time.Second-1 {
		t.Errorf("%+v", s)
	}
	b.after(time.Hour, "a-bad", "b1", "a-bad", "a-bad", "a-bad", "a2", "a3", "b2")
	if dead := b.DeadLetters("orders"); len(dead) != 1 || dead[0].OrderKey != "a" {
		t.Errorf("the dead letters are %+v", dead)
	}
}

func TestABlockedKeyIsRetriedAtTheLastDelay(t *testing.T) {
	b := newBench(t, router.Consumer{Order: &router.Order{Block: true}}, failsFirst(100, errFlaky))
	must(t, b.Deliver("orders", note("a"), note("b")))
	b.after(11*time.Second+98*time.Minute-1, slices.Repeat([]string{"a"}, 100)...)
	b.after(1, append(slices.Repeat([]string{"a"}, 101), "b")...)
	if n := len(b.Events(millrace.EventKeyBlocked)); n != 97 || len(b.DeadLetters("orders")) > 0 {
		t.Errorf("%d events, and %d dead letters", n, len(b.DeadLetters("orders")))
	}
}

func TestAnAbandonedHandlerKeepsItsKeyOnTheKit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, router.Consumer{Order: byAccount}, func(msg *message.Message) error {
			if msg.UUID == "a1" && middleware.Attempt(msg) == 1 {
				time.Sleep(time.Hour)
			}
			return nil
		})
		must(t, b.Deliver("orders", booked("a1", "a2", "b1")...))
		b.after(time.Minute, "a1", "b1")
		time.Sleep(time.Hour)
		b.after(0, "a1", "b1", "a1", "a2")
	})
}

func TestABreakerParksWhatHoldsUpTheWholeQueueButEverMoreSlowly(t *testing.T) {
	b := newBench(t, router.Consumer{Order: &router.Order{}, Breaker: &middleware.BreakerConfig{}}, failsBad)
	must(t, b.Deliver("orders", note("1-bad"), note("2-bad"), note("good")))
	for _, step := range []struct{ minutes, parked int }{{4, 0}, {2, 1}, {8, 1}, {2, 2}} {
		must(t, b.Advance(time.Duration(step.minutes)*time.Minute))
		same(t, "parked", []int{len(b.DeadLetters("orders"))}, step.parked)
	}
	same(t, "the last call", b.calls.All()[b.calls.Len()-1:], "good")
}

func TestABreakerParksNothingOfSeveralKeysInAnOutage(t *testing.T) {
	down := true
	b := newBench(t, router.Consumer{Order: byAccount, Breaker: &middleware.BreakerConfig{}}, func(msg *message.Message) error {
		if down {
			return errFlaky
		}
		return failsBad(msg)
	})
	must(t, b.Deliver("orders", booked("a-bad", "a2", "b1", "b2", "c1")...))
	must(t, b.Advance(time.Hour))
	same(t, "parked", []int{len(b.DeadLetters("orders"))}, 0)
	down = false
	must(t, b.Advance(10*time.Minute))
	same(t, "parked and queued", []int{len(b.DeadLetters("orders")), len(b.Queued("orders"))}, 1, 0)
}
