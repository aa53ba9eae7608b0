package telemetry_test

import (
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
)

func TestKeysThatWaitAreMeasuredWithoutBeingNamed(t *testing.T) {
	rig, s := observedRig(t)
	order := &router.Order{Key: func(msg *message.Message) string { return msg.UUID[:1] }}
	rig.Start(router.Consumer{Order: order, Prefetch: 20}, func(*message.Message) error { return millrace.Snooze(time.Hour) })
	s.await(0, "millrace.order.wait.oldest", rig.Queue.Name)
	rig.Send(append(testrig.Numbers("a", 15), "b", "c")...)

	s.await(3, "millrace.order.keys.waiting", rig.Queue.Name)
	s.await(0.75, "millrace.order.key.share", rig.Queue.Name)
	if waited, _ := s.value("millrace.order.wait.oldest"); waited <= 0 {
		t.Errorf("the oldest wait is %v", waited)
	}
	s.await(3, "millrace.outcomes", "retried")
	for _, name := range []string{"millrace.order.keys.waiting", "millrace.order.key.share", "millrace.order.wait.oldest", "millrace.outcomes"} {
		if _, series := s.value(name); series != 1 {
			t.Errorf("%s has %d series", name, series)
		}
	}
}
