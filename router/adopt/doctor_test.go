package adopt_test

import (
	"slices"
	"testing"
	"time"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology/doctor"
)

func TestTheDoctorExaminesTheKitsQueues(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithManagement(), testbroker.WithoutStrict())
	s := serviceOn(t, node, "orders")
	s.cfg = wamqp.NewDurablePubSubConfig(node.URL(), wamqp.GenerateQueueNameTopicNameWithSuffix("ship"))
	s.config.Doctor = &doctor.Config{URL: node.ManagementURL("guest", "guest"), Interval: time.Second}
	node.SetPolicy(t, "ttl", "^orders", map[string]any{"message-ttl": 60000})
	s.start(func(*message.Message) error { return nil })
	awaitKinds := func(want ...millrace.HazardKind) {
		t.Helper()
		testbroker.Eventually(t, "the hazards", func() bool {
			return slices.EqualFunc(s.kit().Status().Hazards, want, func(h millrace.Hazard, kind millrace.HazardKind) bool {
				return h.Kind == kind && h.Queue == s.queue()
			})
		})
	}

	awaitKinds(millrace.HazardPolicy)
	s.events.Wait(t, millrace.EventHazard, 1)
	node.ClearPolicy(t, "ttl")
	awaitKinds()
	ch := node.Channel(t)
	testbroker.Eventually(t, "the missing binding", func() bool {
		must(t, ch.QueueUnbind(s.queue(), "", "orders", nil)) // each time, since the consumer binds again
		return slices.ContainsFunc(s.kit().Status().Hazards, func(h millrace.Hazard) bool { return h.Kind == millrace.HazardBinding })
	})
}
