package telemetry_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
)

func TestWaitingForPermitsIsMeasuredWithoutKeysAndMakesNoSpan(t *testing.T) {
	rig, s := observedRig(t)
	limit := &router.Rate{PerSecond: 1.0 / 4096, Key: func(msg *message.Message) string { return msg.UUID[:1] }}
	r := rig.Start(router.Consumer{Rate: limit, Dedup: &middleware.DedupConfig{}}, func(*message.Message) error { return nil })
	s.await(0, "millrace.rate.wait.oldest", rig.Queue.Name)
	rig.Send(append(testrig.Numbers("a", 15), "b0", "b1")...)

	s.await(15, "millrace.rate.messages.waiting", rig.Queue.Name)
	s.await(limit.PerSecond, "millrace.rate.limit", rig.Queue.Name)
	if waited, _ := s.value("millrace.rate.wait.oldest"); waited <= 0 {
		t.Errorf("the oldest wait is %v", waited)
	}
	for _, name := range []string{"millrace.rate.messages.waiting", "millrace.rate.wait.oldest", "millrace.rate.limit"} {
		if _, series := s.value(name); series != 1 {
			t.Errorf("%s has %d series", name, series)
		}
	}
	testrig.Must(t, r.Close())
	for _, name := range []string{"messaging.client.consumed.messages", "millrace.outcomes", "millrace.dedup.lookups"} {
		if n, _ := s.value(name); n != 2 || len(s.spans.Started()) != 2 {
			t.Errorf("%s is %v, and there are %d spans", name, n, len(s.spans.Started()))
		}
	}
}
