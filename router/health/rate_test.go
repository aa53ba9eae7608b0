package health_test

import (
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
)

func TestARateIsReportedOnceWhenKeysWaitForOthersAndFailsNoProbe(t *testing.T) {
	watch(t, func(f *fake) {
		rate := func(s millrace.RateStatus, hazards ...millrace.Hazard) func() {
			return func() {
				s.OldestSince = time.Now()
				f.consumer.Rate, f.consumer.Hazards = &s, hazards
			}
		}
		f.after(time.Hour, rate(millrace.RateStatus{Waiting: 5000, LargestKey: "a", LargestMessages: 5000}))
		f.after(tick, rate(millrace.RateStatus{Crowded: true}), "rate ok>warning")
		f.after(tick, rate(millrace.RateStatus{}), "rate warning>ok")

		full := millrace.RateStatus{Full: true, Crowded: true, Waiting: 90, LargestKey: "a\n", LargestMessages: 80}
		f.after(tick, rate(full), "rate ok>warning")
		f.codes("degraded 200 200 200")
		f.after(3*tick, rate(full, millrace.Hazard{Kind: millrace.HazardRate, Severity: millrace.SeverityCritical, Queue: "q", Text: "no granter"}), "rate warning>critical")
		f.codes("unhealthy 503 200 200")
		reasons := f.Report().Reasons
		for _, part := range []string{"no granter", `key "a\n" has 80`, "new keys wait"} {
			if len(reasons) != 1 || !strings.Contains(reasons[0].Text, part) {
				t.Errorf("no %q in the one finding: %+v", part, reasons)
			}
		}
	})
}
