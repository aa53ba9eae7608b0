package millrace_test

import (
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
	"github.com/millrace-go/millrace/topology"
)

func TestAStalledRetryQueueIsReportedAndNewRetriesGoRoundIt(t *testing.T) {
	t.Parallel()
	for name, layout := range map[string]topology.RetryLayout{"by copy": topology.RetryByCopy, "by reject": topology.RetryByReject} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			rig.Queue.Retry.Layout = layout
			var done testrig.Log[string]
			r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
				if middleware.Attempt(msg) == 1 {
					return errFlaky
				}
				done.Add(msg.UUID)
				return nil
			})
			monitor, err := health.New(r, health.Config{})
			testrig.Must(t, err)
			stalled := rig.Queue.RetryQueue(testrig.Delay)
			resume := rig.Node.StallDeadLettering(t, stalled)
			rig.Send("late")

			e := rig.Events.Wait(t, millrace.EventHazard, 1)[0]
			if e.Queue != stalled || !strings.Contains(e.Err.Error(), "dead_letter_worker_publisher_confirm_timeout") {
				t.Errorf("the event for %q says %v", e.Queue, e.Err)
			}
			if report := monitor.Report(); report.Status != health.Degraded || !strings.Contains(report.Reasons[0].Text, "advanced.config") {
				t.Errorf("health: %+v", report.Reasons)
			}
			rig.Send("new")
			if got := done.Wait(t, 1); got[0] != "new" {
				t.Errorf("%q came back", got)
			}

			resume()
			done.Wait(t, 2)
			rig.Events.Wait(t, millrace.EventHazardGone, 1)
			testbroker.Eventually(t, "health", func() bool { return monitor.Report().Status == health.Healthy })
			rig.Finish(r)
		})
	}
}
