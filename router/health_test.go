package router_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
)

func monitor(t *testing.T, r *router.Router, config health.Config) *health.Monitor {
	m, err := health.New(r, config)
	must(t, err)
	return m
}

// awaitReason waits for a check to fail, or with "" for all to pass.
func awaitReason(t *testing.T, m *health.Monitor, check health.Check) (r health.Report) {
	t.Helper()
	testbroker.Eventually(t, "the report to show "+string(check), func() bool {
		r = m.Report()
		return check == "" && r.Status == health.Healthy || slices.ContainsFunc(r.Reasons, func(reason health.Finding) bool { return reason.Check == check })
	})
	return r
}

func TestHealthShowsABacklogThatMakesNoProgress(t *testing.T) {
	rig := testrig.New(t)
	stuck := make(chan struct{})
	var seen ids
	r := rig.Start(router.Consumer{Workers: 2, Timeout: router.NoTimeout}, func(msg *message.Message) error {
		<-stuck
		return recording(&seen)(msg)
	})
	m := monitor(t, r, health.Config{StallAfter: 2 * time.Second, QueueDepth: health.Threshold[int]{Warning: 20}})
	awaitReason(t, m, "")
	rig.Send(testrig.Numbers("", 50)...)

	if report := awaitReason(t, m, health.CheckProgress); report.Live || report.Ready || report.Consumers[0].Busy != 2 {
		t.Errorf("%+v", report)
	}
	awaitReason(t, m, health.CheckQueueDepth)
	close(stuck)
	seen.Wait(t, 50)
	if report := awaitReason(t, m, ""); !report.Live || !report.Ready || report.Consumers[0].Attempts == 0 {
		t.Errorf("%+v", report)
	}
	rig.Finish(r)
	if m.Report().Live {
		t.Error("a closed router is live")
	}
}

func TestHealthShowsAConsumerThatIsConnectedButCannotConsume(t *testing.T) {
	rig := testrig.New(t)
	m := monitor(t, rig.Start(router.Consumer{}, recording(new(ids))), health.Config{})
	channel := rig.Node.Channel(t)
	testbroker.Eventually(t, "the queue to be replaced by one that conflicts", func() bool {
		_, err := channel.QueueDelete(rig.Queue.Name, false, false, false)
		must(t, err)
		if _, err = rig.Node.Channel(t).QueueDeclare(rig.Queue.Name, true, false, false, false, nil); err != nil {
			return false
		}
		// A consumer that had just declared its queue may have come to this one.
		consumed := false
		testbroker.Eventually(t, "the consumer to try it", func() bool {
			consumed = rig.Node.Consumers(t, rig.Queue.Name) > 0
			return consumed || slices.ContainsFunc(m.Report().Reasons, func(f health.Finding) bool { return strings.Contains(f.Text, "is wanted") })
		})
		return !consumed
	})

	testbroker.Eventually(t, "the conflict in the report", func() bool {
		report := awaitReason(t, m, health.CheckConsuming)
		return report.Publisher == millrace.Connected && report.Live && !report.Ready && strings.Contains(report.Reasons[0].Text, rig.Queue.Name)
	})
	_, err := channel.QueueDelete(rig.Queue.Name, false, false, false)
	must(t, err)
	awaitReason(t, m, "")
}

func TestAStandbyWithABacklogIsHealthy(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.SingleActiveConsumer = true
	stuck := make(chan struct{})
	defer close(stuck)
	var started ids
	rig.Start(router.Consumer{Workers: 1}, func(msg *message.Message) error { started.Add(msg.UUID); <-stuck; return nil })
	rig.Send(testrig.Numbers("", 20)...)
	started.Wait(t, 1)

	c := rig.Start(router.Consumer{}, recording(new(ids))).Status().Consumers[0]
	if c.State != millrace.Consuming || !c.WaitingSince.IsZero() || c.Depths[0].Messages == 0 {
		t.Errorf("%+v", c)
	}
}
