package health_test

import (
	"testing"
	"time"

	"github.com/millrace-go/millrace"
)

func TestHazardsAreReportedWithTheirFixesAndFailNoProbe(t *testing.T) {
	watch(t, func(f *fake) {
		mild := millrace.Hazard{Kind: millrace.HazardPolicy, Severity: millrace.SeverityWarning, Queue: "q", Text: "mild", Fix: "a"}
		grave := millrace.Hazard{Kind: millrace.HazardPolicy, Severity: millrace.SeverityCritical, Queue: "q", Text: "grave", Fix: "b"}
		stalled := millrace.Hazard{Kind: millrace.HazardStalled, Severity: millrace.SeverityWarning, Shard: "east"}

		f.after(tick, func() { f.consumer.Hazards = []millrace.Hazard{mild} }, "policy ok>warning")
		f.codes("degraded 200 200 200")
		f.after(tick, func() { f.status.Hazards = []millrace.Hazard{grave, stalled, mild} }, "policy warning>critical", "stalled ok>warning")
		f.after(time.Minute, nothing)
		f.codes("unhealthy 503 200 200")
		if got := f.Report().Reasons; len(got) != 2 || got[0].Text != "grave; the fix: b\nmild; the fix: a" || got[0].Queue != "q" || got[1].Shard != "east" {
			t.Errorf("reasons %+v", got)
		}
		f.after(tick, func() { f.status.Hazards = nil }, "policy critical>warning", "stalled warning>ok")
		f.after(tick, func() { f.consumer.Hazards = nil }, "policy warning>ok")
	})
}
